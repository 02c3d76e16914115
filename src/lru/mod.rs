// SPDX-License-Identifier: MIT OR Apache-2.0

//! Active and inactive page lists with no hot lock.
//!
//! New pages gather in a buffer on their CPU, and join a list in one splice. Pages leave from
//! anywhere on a list at the same time, in one of the two ways of [`Locking`]. Work at the cold
//! end has the lists to itself. So may a contended removal, or a batch while few CPUs use the LRU.
//!
//! An LRU holds no reference: a page's last put takes it off, even out of a buffer. Nothing here
//! sleeps or allocates, so all but [`Lru::reclaim`] and [`Lru::allocate`] may be called from an
//! interrupt.
//!
//! ```
//! # use smp_mm::page::{FrameTable, Frames, Kernel, Page};
//! # struct MyKernel;
//! # impl Kernel for MyKernel {
//! #     type Platform = smp_mm::Host;
//! #     type PageData = ();
//! #     fn release(&self, _: Frames) {}
//! # }
//! # static PAGES: [Page<MyKernel>; 2] = [const { Page::new(()) }; 2];
//! # static TABLE: FrameTable<MyKernel> = FrameTable::new(MyKernel, 0, &PAGES);
//! use smp_mm::lru::{Lru, LruList};
//!
//! static LRU: Lru<MyKernel> = Lru::new();
//!
//! let (hot, cold) = (TABLE.claim(0, 0)?, TABLE.claim(1, 0)?);
//! LRU.add(&hot)?;
//! LRU.add(&cold)?;
//! hot.mark_accessed();
//! hot.mark_accessed(); // The second access promotes it.
//!
//! LRU.drain();
//! assert!(LRU.isolate(LruList::Inactive, 8).eq([cold]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod adaptive;
mod aging;
mod aside;
mod buffer;
mod candidate;
mod counts;
mod isolated;
mod lists;
mod place;
mod remove;
mod work;

use core::fmt;

use crate::arch::atomic::const_fn;
use crate::page::Kernel;
use crate::sync::{array_of, Line, PerCpu, SLOTS};
use aside::Aside;
use buffer::CpuSlot;
use lists::Lists;
use work::Work;

pub use adaptive::History;
pub use counts::SetAside;
pub use isolated::Isolated;

// All that `page` uses of this module: the word in a descriptor, and what a put or an unlock tells
// the page's LRU.
pub(crate) use {
    aside::{unheld, unlocked},
    place::PlaceCell,
    remove::{forget, forget_many},
};

// For reclaim and write-back.
pub(crate) use adaptive::{Adaptive, Key, Turn, Verdict, MAX_VISITS};
pub(crate) use aside::Reason;
pub(crate) use candidate::{Candidate, Kept};
pub(crate) use work::{Busy, Outlook};

/// One of an LRU's two lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LruList {
    /// Pages on trial. Reclaim takes them from the cold end.
    Inactive,
    /// Pages that have been accessed again.
    Active,
}

/// How an LRU lets pages leave at the same time. Both behave alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Locking {
    /// A remover locks its page and the one before, with `smp_list_del`.
    #[default]
    PerPage,
    /// Pages that joined together share one of 32 locks. The two at the ends of such a batch need
    /// the list lock too. After Daniel Jordan and Steve Sistare.
    Batches,
}

/// Why an LRU refused a page. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LruError {
    /// The page is already on an LRU, or isolated from one.
    Linked,
    /// The page is not on this LRU, or is isolated from it.
    NotHere,
}

/// An active and an inactive list of pages. A kernel may have one for each node or group.
///
/// Pages point at their LRU, so it is used through a `&'static`. It takes at most 15 KiB.
// The alignment leaves the low bits of that pointer to `Place`.
#[repr(align(1024))]
#[doc(alias = "lruvec")]
pub struct Lru<K: Kernel> {
    cpus: PerCpu<CpuSlot<K>>,
    lists: Lists<K>,
    aside: Line<Aside<K>>,
    work: Line<Work<K>>,
    policy: Adaptive,
}

impl<K: Kernel> Lru<K> {
    const_fn! {
        /// An empty LRU with the default [`Locking`].
        pub const fn new() -> Self {
            Self::with_locking(Locking::PerPage)
        }
    }

    const_fn! {
        /// An empty LRU.
        pub const fn with_locking(locking: Locking) -> Self {
            Self::with_policy(locking, None)
        }
    }

    const_fn! {
        /// An empty LRU that resists streams and loops, and follows a set that moves. Give it a
        /// [`History`] of its own for each frame that it may hold; any length is safe.
        ///
        /// New pages are on trial on the inactive list, whose size adapts to the load. One joins the
        /// active list if it is hit there, or has come back soon after an eviction, and a page stays
        /// active while it is hit. The access that brings a page in is no hit. A hit takes no lock
        /// and moves no page: [`reclaim`](Self::reclaim) does all the moving.
        ///
        /// ```
        /// # use smp_mm::page::{Frames, Kernel};
        /// # struct MyKernel;
        /// # impl Kernel for MyKernel {
        /// #     type Platform = smp_mm::Host;
        /// #     type PageData = ();
        /// #     fn release(&self, _: Frames) {}
        /// # }
        /// use smp_mm::lru::{History, Lru};
        ///
        /// const FRAMES: usize = 1024;
        /// static HISTORY: [History; FRAMES] = [const { History::new() }; FRAMES];
        /// static LRU: Lru<MyKernel> = Lru::adaptive(&HISTORY);
        /// ```
        pub const fn adaptive(history: &'static [History]) -> Self {
            Self::with_policy(Locking::PerPage, Some(history))
        }
    }

    const_fn! {
        const fn with_policy(locking: Locking, history: Option<&'static [History]>) -> Self {
            Self {
                cpus: PerCpu::new(array_of![Line(CpuSlot::new()); SLOTS]),
                lists: Lists::new(locking),
                aside: Line(Aside::new()),
                work: Line(Work::new()),
                policy: Adaptive::new(history),
            }
        }
    }

    /// The adaptive policy, if this LRU has it.
    #[inline]
    pub(crate) fn policy(&self) -> Option<&Adaptive> {
        self.policy.is_on().then_some(&self.policy)
    }
}

impl<K: Kernel> Default for Lru<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Kernel> fmt::Debug for Lru<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lru")
            .field("locking", &self.lists.locking)
            .field("active", &self.frames(LruList::Active))
            .field("inactive", &self.frames(LruList::Inactive))
            .finish()
    }
}

impl fmt::Display for LruError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linked => "the page is already on an LRU",
            Self::NotHere => "the page is not on this LRU",
        })
    }
}

impl core::error::Error for LruError {}

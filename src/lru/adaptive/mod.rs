// SPDX-License-Identifier: MIT OR Apache-2.0

//! The adaptive policy: which list gives up a page, and whether that page goes.
//!
//! A hit only counts itself in the page's flags. All else is decided at the cold ends, by reclaim.
//! Time is counted in frames evicted from the inactive list, and "a memory" is what the lists
//! hold. The state is made of hints, so it is read and written with relaxed loads and stores, and a
//! race between reclaimers costs at most some hits.

#![forbid(unsafe_code)]

mod history;
mod lap;
mod turn;

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::page::flags::{SEEN, THRICE, TWICE};
use crate::page::{Kernel, Page};
use crate::sync::Line;
use lap::Lap;

pub use history::History;
pub(crate) use history::Key;
pub(crate) use turn::{Turn, Verdict, MAX_VISITS};

/// The state of one LRU's policy.
pub(crate) struct Adaptive {
    /// `None` in an LRU that is not adaptive. Every hit reads it, so its line is never written.
    history: Option<&'static [History]>,
    state: Line<State>,
}

struct State {
    /// The frames that each list has lost to eviction, wrapping.
    clocks: [AtomicUsize; 2],
    /// The frames that the inactive list should have, before it is bounded.
    target: AtomicUsize,
    /// About how many pages have been put at the inactive list's cold end, to be the next to go.
    due: AtomicUsize,
    /// Not zero from when the inactive list is far over its target until it has come down to that.
    filling: AtomicUsize,
    /// How many unproven pages may join the active list before the next eviction.
    passes: AtomicUsize,
    lap: Lap,
}

impl Adaptive {
    const_fn! {
        pub(super) const fn new(history: Option<&'static [History]>) -> Self {
            let state = State {
                clocks: [AtomicUsize::new(0), AtomicUsize::new(0)],
                target: AtomicUsize::new(0),
                due: AtomicUsize::new(0),
                filling: AtomicUsize::new(0),
                passes: AtomicUsize::new(0),
                lap: Lap::new(),
            };
            Self { history, state: Line(state) }
        }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.history.is_some()
    }

    /// A page is being put at the inactive list's cold end.
    pub(super) fn expect_one(&self) {
        self.state.due.store(self.state.due.load(Relaxed).saturating_add(1), Relaxed);
    }
}

/// Counts another access to a referenced `page`. From the third on it writes nothing.
#[inline]
pub(super) fn count_access<K: Kernel>(page: &Page<K>) {
    if !page.has(THRICE) {
        page.flags.fetch_or(if page.has(TWICE) { THRICE } else { TWICE }, Relaxed);
    }
}

/// Ends the trial of `page`, so that nothing but a hit spares it.
pub(super) fn condemn<K: Kernel>(page: &Page<K>) {
    page.flags.fetch_or(SEEN, Relaxed);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Marking pages dirty, and writing them back without losing a write.

#![forbid(unsafe_code)]

use super::owner::lock_owner;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::smp_mb__after_atomic;
use crate::page::flags::{DIRTY, TAGGED, WRITEBACK, WRITTEN};
use crate::page::{Kernel, LockedPage, PageHandle};
use crate::platform::Section;

impl<K: Kernel> PageHandle<K> {
    /// Says that the frame has been written. Call it after the write, and before the handle goes.
    ///
    /// From then on [`PageCache::dirty`](super::PageCache::dirty) lists the page, and eviction
    /// refuses it.
    #[inline]
    #[doc(alias("set_page_dirty", "folio_mark_dirty"))]
    pub fn mark_dirty(&self) {
        // Release: pairs with the acquires in `Writing::start` and `LockedPage::migrate`.
        if self.page().flags.fetch_or(DIRTY | WRITTEN, Release) & TAGGED == 0 {
            self.retag();
        }
    }

    /// Makes the page's cache, if it has one, follow a change that the caller has just made to the
    /// flags.
    fn retag(&self) {
        // Pairs with the barrier in `set_owner`: either we see the owner, or it sees the flags.
        smp_mb__after_atomic();
        let section = Section::enter();
        if let Some(mut locked) = lock_owner(self.page(), &section) {
            locked.retag(self.page());
        };
    }
}

/// A write-back that is under way. Dropping it ends that.
struct Writing<'a, K: Kernel> {
    page: &'a PageHandle<K>,
    succeeded: bool,
}

impl<'a, K: Kernel> Writing<'a, K> {
    /// Swaps one flag for the other in one step, so that no `retag` finds the page with neither.
    fn start(page: &'a PageHandle<K>) -> Option<Self> {
        let swap = |flags| (flags & DIRTY != 0).then_some(flags & !DIRTY | WRITEBACK);
        // Acquire: pairs with the release in `mark_dirty`, so the write-back reads that write.
        page.page().flags.fetch_update(Acquire, Relaxed, swap).ok()?;
        Some(Self { page, succeeded: false })
    }
}

impl<K: Kernel> Drop for Writing<'_, K> {
    fn drop(&mut self) {
        if !self.succeeded {
            self.page.mark_dirty();
        }
        // Release: pairs with the acquire in `Locked::retag`, so whoever finds the page unlisted
        // also finds the write finished.
        self.page.page().flags.fetch_and(!WRITEBACK, Release);
        self.page.retag();
    }
}

impl<K: Kernel> LockedPage<K> {
    /// If the page is dirty, marks it clean and calls `write`. Returns whether it did.
    ///
    /// A write to the frame meanwhile makes it dirty again. Its cache lists it as dirty until
    /// `write` returns, so an `fsync` that locks each listed page also waits for this one.
    ///
    /// # Errors
    ///
    /// That of `write`. After an error or a panic the page is dirty again.
    pub fn write_back<E>(&self, write: impl FnOnce(&Self) -> Result<(), E>) -> Result<bool, E> {
        let Some(mut writing) = Writing::start(self) else { return Ok(false) };
        write(self)?;
        writing.succeeded = true;
        Ok(true)
    }

    /// Marks the page clean, and says whether it was dirty. It is for I/O that completes later:
    /// call it before the I/O starts, keep the lock until that ends, and on failure call
    /// [`mark_dirty`](PageHandle::mark_dirty). The cache stops listing the page at once, so the
    /// kernel's `fsync` must itself wait for such I/O.
    #[doc(alias = "clear_page_dirty_for_io")]
    pub fn clear_dirty(&self) -> bool {
        self.write_back(|_| Ok::<(), ()>(())) == Ok(true)
    }
}

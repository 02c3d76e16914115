// SPDX-License-Identifier: MIT OR Apache-2.0

//! Marking pages dirty, and writing them back without losing a write.

#![forbid(unsafe_code)]

use super::home::lock_owner;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::smp_mb__after_atomic;
use crate::page::flags::{DIRTY, ONE_WRITE, TAGGED, WRITEBACK, WRITTEN};
use crate::page::{Kernel, LockedPage, PageHandle};
use crate::platform::{insist, Section};

impl<K: Kernel> PageHandle<K> {
    /// Says that the frame has been written. Call it after the write, and before the handle goes.
    ///
    /// From then on [`PageCache::dirty`](super::PageCache::dirty) lists the page, and eviction
    /// refuses it.
    #[inline]
    #[doc(alias("set_page_dirty", "folio_mark_dirty"))]
    pub fn mark_dirty(&self) {
        // Release: pairs with the acquires in `begin_write` and `LockedPage::migrate`.
        if self.page().flags.fetch_or(DIRTY | WRITTEN, Release) & TAGGED == 0 {
            self.retag();
        }
    }

    /// Makes the page's cache, if it has one, follow a change that the caller has just made to the
    /// flags.
    fn retag(&self) {
        // Pairs with the barrier in `set_owner`: either we see the owner, or it sees the flags.
        smp_mb__after_atomic();
        insist(|| {
            let section = Section::enter();
            if let Some(mut locked) = lock_owner(self.page(), &section) {
                locked.retag(self.page());
            };
        });
    }
}

/// A write-back that is under way. Dropping it ends that.
struct Writing<'a, K: Kernel> {
    page: &'a LockedPage<K>,
    succeeded: bool,
}

impl<K: Kernel> Drop for Writing<'_, K> {
    fn drop(&mut self) {
        self.page.end_write(self.succeeded);
    }
}

impl<K: Kernel> LockedPage<K> {
    /// Turns a dirty page into one that is being written, and says whether it was dirty. That is
    /// one step, so that no `retag` finds the page neither.
    pub(super) fn begin_write(&self) -> bool {
        let begin = |flags: u32| {
            assert!(flags & WRITEBACK != WRITEBACK, "write_back misuse: 63 writes of one page");
            (flags & DIRTY != 0).then(|| (flags & !DIRTY) + ONE_WRITE)
        };
        // Acquire: pairs with the release in `mark_dirty`, so the write-back reads that write.
        self.page().flags.fetch_update(Acquire, Relaxed, begin).is_ok()
    }

    /// Ends a write. Unless it `succeeded`, the page is dirty again.
    pub(super) fn end_write(&self, succeeded: bool) {
        let dirty = if succeeded { 0 } else { DIRTY };
        // Release: pairs with the acquire in `Locked::retag`, so whoever finds the page unlisted
        // also finds the write finished.
        let _ = self.page().flags.fetch_update(Release, Relaxed, |f| Some((f - ONE_WRITE) | dirty));
        self.retag();
    }

    /// If the page is dirty, marks it clean and calls `write`. Returns whether it did.
    ///
    /// A write to the frame meanwhile makes it dirty again. Its cache lists it as dirty until
    /// `write` returns, so an `fsync` that locks each listed page also waits for this one.
    ///
    /// # Errors
    ///
    /// That of `write`. After an error or a panic the page is dirty again.
    ///
    /// # Panics
    ///
    /// If 63 writes of this page are under way, one inside the other or on threads that share the
    /// lock.
    pub fn write_back<E>(&self, write: impl FnOnce(&Self) -> Result<(), E>) -> Result<bool, E> {
        let write = || {
            if !self.begin_write() {
                return Ok(false);
            }
            let mut writing = Writing { page: self, succeeded: false };
            write(self)?;
            writing.succeeded = true;
            Ok(true)
        };
        // Whoever is short of memory can wait for this page.
        match self.lru().filter(|_| self.is_dirty()) {
            Some(lru) => lru.work(|| (write(), false)),
            None => write(),
        }
    }

    /// Marks the page clean, and says whether it was dirty. The cache stops listing it at once. For
    /// I/O that completes later, a [`PendingWrite`](super::PendingWrite) also makes `fsync` and
    /// reclaim wait.
    #[doc(alias = "clear_page_dirty_for_io")]
    pub fn clear_dirty(&self) -> bool {
        self.begin_write().then(|| self.end_write(true)).is_some()
    }
}

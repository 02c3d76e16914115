// SPDX-License-Identifier: MIT OR Apache-2.0

//! Marking pages dirty, and writing them back without losing a write.

#![forbid(unsafe_code)]

use core::mem;

use super::owner::lock_owner;
use crate::arch::atomic::Ordering::{Acquire, Release};
use crate::arch::smp_mb__after_atomic;
use crate::page::flags::{DIRTY, TAGGED, WRITTEN};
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
        // Release: pairs with the acquires in `take_dirty` and `LockedPage::migrate`.
        let old = self.page().flags.fetch_or(DIRTY | WRITTEN, Release);
        if old & (DIRTY | TAGGED) != DIRTY | TAGGED {
            // Pairs with the barrier in `set_owner`: either we see the owner, or it sees the flag.
            smp_mb__after_atomic();
            self.retag();
        }
    }

    /// Makes the page's cache, if it has one, list it as dirty exactly if it is.
    fn retag(&self) {
        let section = Section::enter();
        if let Some(mut locked) = lock_owner(self.page(), &section) {
            locked.retag(self.page());
        };
    }
}

impl<K: Kernel> LockedPage<K> {
    fn take_dirty(&self) -> bool {
        // Acquire: pairs with the release in `mark_dirty`, so the write-back reads that write.
        self.page().flags.fetch_and(!DIRTY, Acquire) & DIRTY != 0
    }

    /// If the page is dirty, marks it clean and calls `write`. Returns whether it did.
    ///
    /// A write to the frame meanwhile makes it dirty again. Its cache lists it as dirty until
    /// `write` returns, so an `fsync` that locks each listed page also waits for this one.
    ///
    /// # Errors
    ///
    /// That of `write`. After an error or a panic the page is dirty again.
    pub fn write_back<E>(&self, write: impl FnOnce(&Self) -> Result<(), E>) -> Result<bool, E> {
        struct Redirty<'a, K: Kernel>(&'a PageHandle<K>);

        impl<K: Kernel> Drop for Redirty<'_, K> {
            fn drop(&mut self) {
                self.0.mark_dirty();
            }
        }

        if !self.take_dirty() {
            return Ok(false);
        }
        let redirty = Redirty(self);
        write(self)?;
        mem::forget(redirty);
        self.retag();
        Ok(true)
    }

    /// Marks the page clean, and says whether it was dirty. It is for I/O that completes later:
    /// call it before the I/O starts, keep the lock until that ends, and on failure call
    /// [`mark_dirty`](PageHandle::mark_dirty).
    #[doc(alias = "clear_page_dirty_for_io")]
    pub fn clear_dirty(&self) -> bool {
        self.write_back(|_| Ok::<(), ()>(())) == Ok(true)
    }
}

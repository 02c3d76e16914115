// SPDX-License-Identifier: MIT OR Apache-2.0

//! Eviction and migration: the two ways out of a cache that need the page to themselves.

use core::mem;

use super::fill::try_for_lock;
use super::mapping::Garbage;
use super::owner::lock_owner;
use super::{CacheError, PageCache};
use crate::arch::atomic::Ordering::{Acquire, Relaxed};
use crate::page::flags::{DIRTY, REFERENCED, UPTODATE, WRITTEN};
use crate::page::{Kernel, LockedPage, PageHandle};
use crate::platform::Section;

/// The cache's reference and the caller's.
pub(super) const UNSHARED: u32 = 2;

/// The flags that describe a page's contents, and so move with them.
const CONTENTS: u32 = DIRTY | REFERENCED | UPTODATE;

impl<K: Kernel> PageCache<K> {
    /// Takes out the page that covers `index` if nobody would miss it, and returns its only handle.
    ///
    /// # Errors
    ///
    /// [`Locked`](CacheError::Locked), or as [`get`](Self::get) and [`LockedPage::evict`].
    pub fn evict(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        let mut page = try_for_lock(self.get(index)?)?;
        if !self.holds(index, &page) {
            return Err(CacheError::Absent);
        }
        page.evict()?;
        Ok(page.unlock())
    }
}

impl<K: Kernel> LockedPage<K> {
    /// Takes the page out of its cache if it is clean and nobody else holds it. This handle is then
    /// the only one.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent), [`Held`](CacheError::Held) or [`Dirty`](CacheError::Dirty).
    #[inline]
    #[doc(alias = "remove_mapping")]
    pub fn evict(&mut self) -> Result<(), CacheError> {
        let (page, mut garbage) = (self.page(), Garbage::new());
        let section = Section::enter();
        let mut locked = lock_owner(page, &section).ok_or(CacheError::Absent)?;
        let frozen = page.refs.freeze(UNSHARED).ok_or(CacheError::Held)?;
        // Only now: until the freeze, a holder could still dirty the page and put it.
        if page.has(DIRTY) {
            return Err(CacheError::Dirty);
        }
        // SAFETY: that is the page's mapping. The new count leaves the cache's reference out.
        mem::forget(unsafe { locked.remove(page, &mut garbage) });
        frozen.unfreeze(UNSHARED - 1);
        Ok(())
    }

    /// Moves the page's contents to the uncached page `to`, which takes over its place in the
    /// cache, its flags and its LRU list. This handle is then the only one to the old frame.
    ///
    /// `copy` gets the old page and the new, and copies the frame and the kernel's data. Lookups
    /// find the old page until the last moment, so a holder may write to it during the copy. That
    /// makes the migration fail; no write is lost.
    ///
    /// # Errors
    ///
    /// Try again after [`Held`](CacheError::Held) or [`Dirty`](CacheError::Dirty). Also
    /// [`Absent`](CacheError::Absent), [`OrderMismatch`](CacheError::OrderMismatch),
    /// [`Owned`](CacheError::Owned) if `to` is cached, or [`Overflow`](CacheError::Overflow).
    #[doc(alias("migrate_page", "migrate_folio"))]
    pub fn migrate(
        &mut self,
        to: &PageHandle<K>,
        copy: impl FnOnce(&PageHandle<K>, &PageHandle<K>),
    ) -> Result<(), CacheError> {
        self.check_migration(to)?;
        // Acquire: pairs with the releases in `mark_dirty` and `mark_uptodate`. The copy sees each
        // write, or the check under the freeze sees its flag.
        self.page().flags.fetch_and(!WRITTEN, Acquire);
        copy(self, to);
        self.hand_over(to)
    }

    /// What can be known before the copy, which would otherwise overwrite a cached page.
    fn check_migration(&self, to: &PageHandle<K>) -> Result<(), CacheError> {
        if self.location().is_none() {
            Err(CacheError::Absent)
        } else if to.location().is_some() {
            Err(CacheError::Owned)
        } else if to.page().order() != self.page().order() {
            Err(CacheError::OrderMismatch)
        } else if self.ref_count() != UNSHARED {
            Err(CacheError::Held)
        } else {
            Ok(())
        }
    }

    fn hand_over(&mut self, to: &PageHandle<K>) -> Result<(), CacheError> {
        let (old, new) = (self.page(), to.page());
        // The caller has a handle too, so no put of this one is the last.
        let cached = to.try_clone().map_err(|_| CacheError::Overflow)?;
        let section = Section::enter();
        let move_flags = || {
            let contents = old.flags.fetch_and(!DIRTY, Relaxed) & CONTENTS;
            // The barrier in `set_owner` has put the copy before this, for other holders of `to`.
            let _ = new.flags.fetch_update(Relaxed, Relaxed, |f| Some(f & !UPTODATE | contents));
        };
        let frozen = {
            let mut locked = lock_owner(old, &section).ok_or(CacheError::Absent)?;
            let frozen = old.refs.freeze(UNSHARED).ok_or(CacheError::Held)?;
            if old.has(WRITTEN) {
                return Err(CacheError::Dirty);
            }
            locked.replace(old, cached, move_flags).map_err(|_| CacheError::Owned)?;
            frozen
        };
        // Still frozen, or reclaim could isolate the old page and leave the new one on no list.
        self.bequeath_lru(to);
        frozen.unfreeze(UNSHARED - 1);
        Ok(())
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Eviction and migration: the two ways out of a cache that need the page to themselves.

use core::mem;

use super::fill::lock;
use super::home::{lock_owner, Home};
use super::owner::is_owner;
use super::store::{Garbage, Locked};
use super::{CacheError, PageCache};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::page::flags::{DIRTY, UNEVICTABLE, UPTODATE, USAGE, WRITTEN};
use crate::page::{Kernel, LockedPage, Page, PageHandle, Releaser};
use crate::platform::Section;
use crate::sync::Waiting;
use crate::Frozen;

/// The cache's reference and the caller's.
pub(crate) const UNSHARED: u32 = 2;

/// The flags that describe a page's contents, and so move with them.
const CONTENTS: u32 = DIRTY | UNEVICTABLE | UPTODATE | USAGE;

impl<K: Kernel> Locked<'_, K> {
    /// Takes `page` out if nobody would miss it, and leaves it frozen. The count that it was frozen
    /// at includes the cache's reference, which passes to the caller.
    ///
    /// # Safety
    ///
    /// `page` is in this store.
    #[inline]
    unsafe fn evict(
        &mut self,
        page: &mut LockedPage<K>,
        garbage: &mut Garbage<K>,
    ) -> Result<Frozen<'static>, CacheError> {
        let page = page.page();
        let frozen = page.refs.freeze(UNSHARED).ok_or(CacheError::Held)?;
        // Only now: until the freeze, a holder could still set a flag and put the page.
        if page.has(DIRTY | UNEVICTABLE) {
            return Err(if page.has(DIRTY) { CacheError::Dirty } else { CacheError::Unevictable });
        }
        // SAFETY: the caller's contract.
        unsafe { self.remove(page, Some(&frozen), garbage) };
        Ok(frozen)
    }
}

/// Evicts pages of one cache under one hold of its lock, straight into a [`Releaser`].
pub(crate) struct Evictor<'a, K: Kernel> {
    locked: Locked<'a, K>,
    owner: *mut (),
    garbage: &'a mut Garbage<K>,
    releaser: &'a mut Releaser<K>,
}

impl<K: Kernel> Evictor<'_, K> {
    /// As [`LockedPage::evict`] and then dropping the page, whose descriptor it returns. That keeps
    /// its flags until the releaser is next used.
    #[inline]
    pub(crate) fn evict(
        &mut self,
        slot: &mut Option<LockedPage<K>>,
    ) -> Result<&'static Page<K>, CacheError> {
        let handle = slot.as_mut().filter(|page| is_owner(page.page(), self.owner));
        let handle = handle.ok_or(CacheError::Absent)?;
        let page = handle.page();
        // SAFETY: the page is in the store, whose lock keeps it so.
        unsafe { self.locked.evict(handle, self.garbage) }?.free();
        // A waiter for the lock would have had a reference, and the release clears the flags.
        mem::forget(slot.take());
        // SAFETY: we have left it free, and given up both references.
        unsafe { self.releaser.push(page) };
        Ok(page)
    }
}

impl<K: Kernel> Home<K> {
    /// Runs `evict`, inside a section, on the cache of the page that was last located. It may evict
    /// up to `pages` pages.
    #[inline]
    pub(crate) fn evicting(
        &self,
        pages: usize,
        releaser: &mut Releaser<K>,
        waiting: Waiting,
        evict: impl FnOnce(&mut Evictor<'_, K>),
    ) {
        let Some(store) = &self.0 else { return };
        releaser.make_room(pages);
        let mut garbage = Garbage::new(waiting);
        let section = Section::enter();
        let (locked, owner) = (store.lock(&section), store.address());
        evict(&mut Evictor { locked, owner, garbage: &mut garbage, releaser });
    }
}

impl<K: Kernel> PageCache<K> {
    /// Takes out the page that covers `index` if nobody would miss it, and returns its only handle.
    ///
    /// # Errors
    ///
    /// [`Locked`](CacheError::Locked), or as [`get`](Self::get) and [`LockedPage::evict`].
    pub fn evict(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        let mut page = lock(self.get(index)?, Waiting::Forbidden)?;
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
    /// [`Absent`](CacheError::Absent), [`Held`](CacheError::Held), [`Dirty`](CacheError::Dirty) or
    /// [`Unevictable`](CacheError::Unevictable).
    #[inline]
    #[doc(alias = "remove_mapping")]
    pub fn evict(&mut self) -> Result<(), CacheError> {
        let mut garbage = Garbage::new(Waiting::Allowed);
        let section = Section::enter();
        let mut locked = lock_owner(self.page(), &section).ok_or(CacheError::Absent)?;
        // SAFETY: that is the page's store. The new count leaves the cache's reference out.
        unsafe { locked.evict(self, &mut garbage) }?.unfreeze(UNSHARED - 1);
        Ok(())
    }

    /// Moves the page's contents to the uncached page `to`, which takes over its place in the
    /// cache, its LRU list, and its flags in place of its own. This handle is then the only one to
    /// the old frame.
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
            let contents = old.flags.fetch_and(!(DIRTY | UNEVICTABLE), Relaxed) & CONTENTS;
            // Release: pairs with the acquire in `is_uptodate`, for other holders of `to`.
            let _ = new.flags.fetch_update(Release, Relaxed, |f| Some(f & !CONTENTS | contents));
        };
        let frozen = {
            let mut locked = lock_owner(old, &section).ok_or(CacheError::Absent)?;
            let frozen = old.refs.freeze(UNSHARED).ok_or(CacheError::Held)?;
            if old.has(WRITTEN) {
                return Err(CacheError::Dirty);
            }
            locked.replace((old, &frozen), cached, move_flags).map_err(|_| CacheError::Owned)?;
            frozen
        };
        // Still frozen, or reclaim could isolate the old page and leave the new one on no list.
        self.bequeath_lru(to, &section);
        frozen.unfreeze(UNSHARED - 1);
        Ok(())
    }
}

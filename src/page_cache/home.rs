// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way from a page to its cache, which may be dropped at any moment.

use core::ops::Deref;
use core::ptr::NonNull;

use super::owner::{index_in, pin};
use super::store::{Locked, Store};
use crate::arch::atomic::Ordering::{AcqRel, Relaxed};
use crate::page::{Kernel, LockedPage, Page, PageHandle};
use crate::platform::{relax, Section};

/// Where a page is cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Location {
    /// The number that the cache was made with.
    pub cache: u64,
    /// The index of the page's first frame; in a swap cache, its slot.
    pub index: usize,
    /// Whether the cache is a [`SwapCache`](super::SwapCache).
    pub swap: bool,
}

/// Locks the cache that `page` is in, if there is one. The lock keeps the store from being freed.
#[inline]
pub(super) fn lock_owner<'a, K: Kernel>(
    page: &'static Page<K>,
    section: &'a Section<K::Platform>,
) -> Option<Locked<'a, K>> {
    loop {
        let pinned = pin(page, section)?;
        // SAFETY: the pin keeps the store until we have its lock. Dropping a cache takes that
        // lock, and lets go of the store only after it has found the tree empty.
        if let Some(locked) = unsafe { &*pinned.owner().cast::<Store<K>>() }.try_lock(section) {
            return Some(locked);
        }
        drop(pinned);
        relax::<K::Platform>();
    }
}

/// A counted reference to a store. Its cache has one, and dropping the last frees the store.
pub(super) struct StoreRef<K: Kernel>(NonNull<Store<K>>);

// SAFETY: a store is made to be shared, and its file object is `Send` and `Sync`.
unsafe impl<K: Kernel> Send for StoreRef<K> {}
// SAFETY: as for `Send`.
unsafe impl<K: Kernel> Sync for StoreRef<K> {}

impl<K: Kernel> StoreRef<K> {
    /// # Safety
    ///
    /// The caller hands over a reference to `store`, which comes from its own domain.
    pub(super) unsafe fn adopt(store: NonNull<Store<K>>) -> Self {
        Self(store)
    }

    /// The store that `page` is in just now, and its index there.
    pub(super) fn of(page: &PageHandle<K>) -> Option<(Self, usize)> {
        let section = Section::enter();
        let pinned = pin(page.page(), &section)?;
        let store = NonNull::new(pinned.owner().cast::<Store<K>>())?;
        // SAFETY: the pin keeps the page in the cache, which therefore still has its reference.
        let refs = unsafe { &store.as_ref().counts.refs };
        if refs.fetch_add(1, Relaxed) > usize::MAX / 2 {
            refs.fetch_sub(1, Relaxed);
            panic!("FileRef misuse: too many have been forgotten");
        }
        Some((Self(store), page.page().index.load(Relaxed)))
    }
}

impl<K: Kernel> Deref for StoreRef<K> {
    type Target = Store<K>;

    #[inline]
    fn deref(&self) -> &Store<K> {
        // SAFETY: our reference keeps it.
        unsafe { self.0.as_ref() }
    }
}

impl<K: Kernel> Drop for StoreRef<K> {
    fn drop(&mut self) {
        let rcu = self.name.rcu;
        // Release and acquire: pair with each other, so that the last one follows every use.
        if self.counts.refs.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: the cache has gone, so no page leads here, and no other reference is left.
            unsafe { rcu.deallocate(self.0) };
        }
    }
}

/// Remembers the store of the last page that it was asked about. The next is mostly of the same
/// file, and then finding and locking its cache takes no pin.
pub(crate) struct Home<K: Kernel>(pub(super) Option<StoreRef<K>>);

impl<K: Kernel> Home<K> {
    pub(crate) fn new() -> Self {
        Self(None)
    }

    /// As [`PageHandle::location`]. It may free a store, so call it outside any section.
    #[inline(always)]
    pub(crate) fn locate(&mut self, page: &LockedPage<K>) -> Option<Location> {
        let known = |store: &StoreRef<K>| index_in(page.page(), store.address());
        let index = self.0.as_ref().and_then(known).or_else(|| self.follow(page))?;
        Some(self.0.as_ref()?.at(index))
    }

    #[cold]
    fn follow(&mut self, page: &LockedPage<K>) -> Option<usize> {
        let (store, index) = StoreRef::of(page)?;
        self.0 = Some(store);
        Some(index)
    }
}

impl<K: Kernel> Store<K> {
    #[inline]
    fn at(&self, index: usize) -> Location {
        Location { cache: self.name.id, index, swap: self.name.swap }
    }
}

impl<K: Kernel> PageHandle<K> {
    /// Where the page is cached just now. The page's lock keeps it there unless that cache is
    /// dropped, after which a holder may insert it into another.
    #[inline]
    #[doc(alias = "page_mapping")]
    pub fn location(&self) -> Option<Location> {
        let section = Section::enter();
        let pinned = pin(self.page(), &section)?;
        // SAFETY: the pin keeps the store.
        let store = unsafe { &*pinned.owner().cast::<Store<K>>() };
        Some(store.at(self.page().index.load(Relaxed)))
    }
}

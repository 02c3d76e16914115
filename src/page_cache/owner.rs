// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way from a page to its cache, which may be dropped at any moment.
//!
//! A page's `owner` is null, or points at the [`Mapping`] whose tree holds it. It changes only
//! under that tree's lock. Its low bit is a pin: while someone holds that, `owner` and `index`
//! stay as they are, so the page is still in the mapping, so the mapping has not been freed. The
//! tree's lock comes before the pin, so a pinner only ever *tries* that lock, and stands back
//! while the lock's holder wants the pin.

use core::ptr;

use super::mapping::{Locked, Mapping};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::{cmpxchg, cmpxchg_acquire, smp_load_acquire, smp_store_release};
use crate::page::flags::LEAVING;
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::{relax, Section};

const PIN: usize = 1;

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

/// Holds the pin of a cached page.
struct Pinned<K: Kernel> {
    page: &'static Page<K>,
    /// What the owner is once the pin is released.
    owner: *mut (),
}

impl<K: Kernel> Drop for Pinned<K> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquires in `pin`, `set_owner` and `is_owner`.
        smp_store_release(&self.page.owner, self.owner);
    }
}

/// Pins `page`, unless it is in no cache. It calls `contended` before each wait.
#[inline]
fn pin<K: Kernel>(
    page: &'static Page<K>,
    _: &Section<K::Platform>,
    mut contended: impl FnMut(),
) -> Option<Pinned<K>> {
    loop {
        let owner = page.owner.load(Relaxed);
        if owner.is_null() {
            return None;
        }
        // Acquire: pairs with the release in `Pinned::drop`.
        if owner.addr() & PIN == 0
            && cmpxchg_acquire(&page.owner, owner, owner.wrapping_byte_add(PIN)).is_ok()
        {
            return Some(Pinned { page, owner });
        }
        contended();
        relax::<K::Platform>();
    }
}

/// Records that `page` is at `index` of `mapping`, unless it is in a cache already. The caller has
/// the tree's lock, and puts the page there before it unlocks.
#[inline]
pub(super) fn set_owner<K: Kernel>(
    page: &'static Page<K>,
    mapping: &Mapping<K>,
    index: usize,
) -> bool {
    let owner = ptr::from_ref(mapping).cast_mut().cast::<()>();
    // Full barrier: pairs with the one in `PageHandle::retag`. Either that sees this owner, or our
    // caller sees the page dirty.
    if cmpxchg(&page.owner, ptr::null_mut(), owner.wrapping_byte_add(PIN)).is_err() {
        return false;
    }
    let _pinned = Pinned { page, owner };
    page.index.store(index, Relaxed);
    true
}

/// Records that `page` has left its cache, whose lock the caller has.
#[inline]
pub(super) fn clear_owner<K: Kernel>(page: &'static Page<K>, section: &Section<K::Platform>) {
    // Those who wait for our lock could otherwise take turns with the pin for ever.
    let ask = || _ = page.flags.fetch_or(LEAVING, Relaxed);
    if let Some(mut pinned) = pin(page, section, ask) {
        page.take(LEAVING);
        pinned.owner = ptr::null_mut();
    }
}

/// Whether `page` is in `mapping`. Under the page's lock a `true` stays so, and its index is set.
#[inline]
pub(super) fn is_owner<K: Kernel>(page: &Page<K>, mapping: &Mapping<K>) -> bool {
    loop {
        // Acquire: pairs with the release in `Pinned::drop`.
        let owner = smp_load_acquire(&page.owner);
        if owner.addr() & PIN == 0 {
            return ptr::addr_eq(owner, mapping);
        }
        relax::<K::Platform>();
    }
}

/// Locks the cache that `page` is in, if there is one. The lock keeps the cache from being freed.
#[inline]
pub(super) fn lock_owner<'a, K: Kernel>(
    page: &'static Page<K>,
    section: &'a Section<K::Platform>,
) -> Option<Locked<'a, K>> {
    loop {
        let pinned = pin(page, section, || ())?;
        // SAFETY: the pin keeps the mapping until we have its lock. Dropping a cache takes that
        // lock, and frees the mapping only after it has found the tree empty.
        if let Some(locked) = unsafe { &*pinned.owner.cast::<Mapping<K>>() }.try_lock(section) {
            return Some(locked);
        }
        drop(pinned);
        relax::<K::Platform>();
        while page.has(LEAVING) {
            relax::<K::Platform>();
        }
    }
}

impl<K: Kernel> PageHandle<K> {
    /// Where the page is cached just now. The page's lock keeps it there.
    #[inline]
    #[doc(alias = "page_mapping")]
    pub fn location(&self) -> Option<Location> {
        let section = Section::enter();
        let pinned = pin(self.page(), &section, || ())?;
        // SAFETY: the pin keeps the mapping.
        let mapping = unsafe { &*pinned.owner.cast::<Mapping<K>>() };
        let index = self.page().index.load(Relaxed);
        Some(Location { cache: mapping.name.id, index, swap: mapping.name.swap })
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The words in a descriptor that say which cache holds the page, and where.
//!
//! A page's `owner` is null, or the address of the store whose tree holds it. It changes only under
//! that tree's lock. Its low bit is a pin: while someone holds that, `owner` and `index` stay as
//! they are, so the page is still in the store, so the store has not been freed. The tree's lock
//! comes before the pin, so a pinner only ever *tries* that lock, and stands back while the lock's
//! holder wants the pin.

#![forbid(unsafe_code)]

use core::ptr;

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::{cmpxchg, cmpxchg_acquire, smp_load_acquire, smp_store_release};
use crate::page::flags::LEAVING;
use crate::page::{Kernel, Page};
use crate::platform::{relax, Section};
use crate::Frozen;

const PIN: usize = 1;

/// Holds the pin of a cached page.
pub(super) struct Pinned<K: Kernel> {
    page: &'static Page<K>,
    /// What the owner is once the pin is released.
    owner: *mut (),
}

impl<K: Kernel> Pinned<K> {
    #[inline]
    pub(super) fn owner(&self) -> *mut () {
        self.owner
    }
}

impl<K: Kernel> Drop for Pinned<K> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquires in `take_pin`, `set_owner` and `is_owner`.
        smp_store_release(&self.page.owner, self.owner);
    }
}

/// Pins `page`, unless it is in no cache. It calls `contended` before each wait.
#[inline]
fn take_pin<K: Kernel>(page: &'static Page<K>, mut contended: impl FnMut()) -> Option<Pinned<K>> {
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

/// Pins `page`, to which the caller has a reference, unless it is in no cache.
#[inline]
pub(super) fn pin<K: Kernel>(
    page: &'static Page<K>,
    _: &Section<K::Platform>,
) -> Option<Pinned<K>> {
    while page.has(LEAVING) {
        relax::<K::Platform>();
    }
    take_pin(page, || ())
}

/// Records that `page` is at `index` of `owner`, unless it is in a cache already. The caller has
/// the tree's lock, and puts the page there before it unlocks.
#[inline]
pub(super) fn set_owner<K: Kernel>(page: &'static Page<K>, owner: *mut (), index: usize) -> bool {
    // Full barrier: pairs with the one in `PageHandle::retag`. Either that sees this owner, or our
    // caller sees the page dirty. It is also the release that `index_in` acquires.
    if cmpxchg(&page.owner, ptr::null_mut(), owner.wrapping_byte_add(PIN)).is_err() {
        return false;
    }
    let _pinned = Pinned { page, owner };
    page.index.store(index, Relaxed);
    true
}

/// Records that `page` has left its cache, whose lock the caller has.
#[inline]
pub(super) fn clear_owner<K: Kernel>(
    page: &'static Page<K>,
    frozen: Option<&Frozen<'_>>,
    _: &Section<K::Platform>,
) {
    // Those who want the pin could otherwise take turns with it for ever.
    let ask = || _ = page.flags.fetch_or(LEAVING, Relaxed);
    if frozen.is_some() {
        // A pinner has a reference, so there is none. The end of the freeze publishes this.
        page.owner.store(ptr::null_mut(), Relaxed);
    } else if let Some(mut pinned) = take_pin(page, ask) {
        page.take(LEAVING);
        pinned.owner = ptr::null_mut();
    }
}

/// Whether `page` is in `owner`. Under the page's lock a `true` stays so until that cache is
/// dropped, and its index is set.
#[inline]
pub(super) fn is_owner<K: Kernel>(page: &Page<K>, owner: *mut ()) -> bool {
    loop {
        // Acquire: pairs with the release in `Pinned::drop`.
        let found = smp_load_acquire(&page.owner);
        if found.addr() & PIN == 0 {
            return found == owner;
        }
        relax::<K::Platform>();
    }
}

/// The index of the locked `page` in `owner`, if it is there. That cache may be being dropped.
#[inline]
pub(super) fn index_in<K: Kernel>(page: &Page<K>, owner: *mut ()) -> Option<usize> {
    // Acquire: pairs with the barrier in `set_owner`. If this is the next cache's index, the second
    // look sees that the page has left.
    let index = is_owner(page, owner).then(|| smp_load_acquire(&page.index))?;
    is_owner(page, owner).then_some(index)
}

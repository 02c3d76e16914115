// SPDX-License-Identifier: MIT OR Apache-2.0

//! The word in each descriptor that says where on which LRU the page is.
//!
//! | stage | the page is | who may change the word |
//! |---|---|---|
//! | none | on no LRU | whoever wins an exchange |
//! | `Buffered` | in the add buffer that the tag names | the holder of that buffer's lock |
//! | `Listed` | on a list | per page: an exchange in shared mode, or the exclusive holder; in batches: the holder of the lock that the tag names |
//! | `Moving` | in one CPU's hands until its section ends | that CPU |
//! | `Isolated` | in an `Isolated` or a `Candidate`, which holds a reference | its owner |
//! | `Aside` | set aside, for the reason that the tag names | the holder of the lock of those pages |
//!
//! Whoever may change the word may also use the page's node. The word is the LRU's address, with
//! the stage in bits 0 to 2, the list in bit 3 and the tag in bits 4 to 9.

use core::ptr;

use super::{Lru, LruList};
use crate::arch::atomic::{const_fn, AtomicPtr};
use crate::arch::{cmpxchg_acquire, smp_load_acquire, smp_store_release};
use crate::page::Kernel;

/// With `Listed`: the page begins its batch.
pub(super) const FIRST: usize = 1;
/// With `Listed`: the page ends its batch.
pub(super) const LAST: usize = 2;

const STAGE: usize = 7;
const ACTIVE: usize = 8;
const TAG_SHIFT: u32 = 4;
const LOW_BITS: usize = 1023;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Buffered = 0,
    Moving = 1,
    Isolated = 2,
    Aside = 3,
    Listed = 4,
}

/// A value of the word, other than "none".
pub(super) struct Place<K: Kernel>(*mut Lru<K>);

impl<K: Kernel> Place<K> {
    #[inline]
    pub(super) fn new(lru: &'static Lru<K>, list: LruList, stage: Stage, tag: usize) -> Self {
        const { assert!(align_of::<Lru<K>>() > LOW_BITS) };
        debug_assert!(tag <= LOW_BITS >> TAG_SHIFT);
        let active = if list == LruList::Active { ACTIVE } else { 0 };
        Self(ptr::from_ref(lru).cast_mut()).with(stage as usize | active | (tag << TAG_SHIFT))
    }

    /// This place, with `FIRST` or `LAST` added.
    #[inline]
    pub(super) fn with(self, bits: usize) -> Self {
        Self(self.0.map_addr(|word| word | bits))
    }

    /// The same LRU and list, in another stage.
    #[inline]
    pub(super) fn at(self, stage: Stage) -> Self {
        Self(self.0.map_addr(|word| word & (!LOW_BITS | ACTIVE))).with(stage as usize)
    }

    #[inline]
    pub(super) fn lru(self) -> &'static Lru<K> {
        // SAFETY: this undoes `new`, which took a `&'static`.
        unsafe { &*self.0.map_addr(|word| word & !LOW_BITS) }
    }

    #[inline]
    pub(super) fn is_on(self, lru: &Lru<K>) -> bool {
        ptr::eq(self.lru(), lru)
    }

    #[inline]
    pub(super) fn stage(self) -> Stage {
        match self.0.addr() & STAGE {
            0 => Stage::Buffered,
            1 => Stage::Moving,
            2 => Stage::Isolated,
            3 => Stage::Aside,
            _ => Stage::Listed,
        }
    }

    #[inline]
    pub(super) fn is_listed_on(self, lru: &Lru<K>) -> bool {
        const LISTED: usize = Stage::Listed as usize;
        self.0.addr() & (!LOW_BITS | LISTED) == ptr::from_ref(lru).addr() | LISTED
    }

    #[inline]
    pub(super) fn list(self) -> LruList {
        if self.0.addr() & ACTIVE == 0 {
            LruList::Inactive
        } else {
            LruList::Active
        }
    }

    #[inline]
    pub(super) fn tag(self) -> usize {
        (self.0.addr() & LOW_BITS) >> TAG_SHIFT
    }

    /// Which of `FIRST` and `LAST` a listed page has. With either, it is a sentinel.
    #[inline]
    pub(super) fn ends(self) -> usize {
        self.0.addr() & (FIRST | LAST)
    }
}

impl<K: Kernel> Clone for Place<K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: Kernel> Copy for Place<K> {}

impl<K: Kernel> PartialEq for Place<K> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// The word itself.
pub(crate) struct PlaceCell<K: Kernel>(AtomicPtr<Lru<K>>);

fn word<K: Kernel>(place: Option<Place<K>>) -> *mut Lru<K> {
    place.map_or(ptr::null_mut(), |place| place.0)
}

impl<K: Kernel> PlaceCell<K> {
    const_fn! {
        pub(crate) const fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<Place<K>> {
        // Acquire: pairs with the release in `set`.
        let word = smp_load_acquire(&self.0);
        (!word.is_null()).then_some(Place(word))
    }

    /// Hands the page's node on, for a caller that may change the word.
    #[inline]
    pub(super) fn set(&self, place: Option<Place<K>>) {
        // Release: pairs with the acquires in `get` and `claim`.
        smp_store_release(&self.0, word(place));
    }

    /// Gives the page the place `to`. Unless it is `ours` already, that fails if it has any place.
    #[inline]
    pub(super) fn assign(&self, ours: bool, to: Place<K>) -> bool {
        if ours {
            self.set(Some(to));
        }
        ours || self.claim(None, to)
    }

    #[inline]
    pub(super) fn claim(&self, from: Option<Place<K>>, to: Place<K>) -> bool {
        // Acquire: pairs with the release in `set`.
        cmpxchg_acquire(&self.0, word(from), to.0).is_ok()
    }
}

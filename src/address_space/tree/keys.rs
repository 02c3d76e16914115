// SPDX-License-Identifier: MIT OR Apache-2.0

//! The sorted keys of a node, which readers search while the writer shifts them.
//!
//! A key is a start with the number of a slot in its low bits, so an entry moves with one store and
//! its link stays where it is. The keys after the last entry are vacant, and name the free slots.

#![forbid(unsafe_code)]

use core::array;

use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{AtomicUsize, MODELLED};

/// The most entries in a node. Models get few, so that a small map has several levels.
pub(super) const FANOUT: usize = if MODELLED { 6 } else { 16 };

/// The quick search picks a group of this many keys, and then one key of the group.
const GROUP: usize = FANOUT.isqrt();

const _: () = assert!(FANOUT % GROUP == 0 && FANOUT <= GRAIN);

/// Every start is a multiple of this, which leaves the low bits of a key for its slot's number.
pub(in crate::address_space) const GRAIN: usize = 16;

const LOW_BITS: usize = GRAIN - 1;

/// The start of a free slot. No range can start there, since its end would wrap.
pub(super) const VACANT: usize = !LOW_BITS;

#[derive(Clone, Copy)]
pub(super) struct Key(usize);

impl Key {
    #[inline]
    pub(super) fn start(self) -> usize {
        self.0 & !LOW_BITS
    }

    #[inline]
    pub(super) fn slot(self) -> usize {
        self.0 & LOW_BITS
    }

    #[inline]
    pub(super) fn with_start(self, start: usize) -> Self {
        Self(start | self.slot())
    }
}

/// Each method that writes is one step of the node's [`Steps`](super::Steps).
pub(super) struct Keys([AtomicUsize; FANOUT]);

impl Keys {
    pub(super) fn new() -> Self {
        Self(array::from_fn(|slot| AtomicUsize::new(VACANT | slot)))
    }

    #[inline(always)]
    pub(super) fn get(&self, rank: usize) -> Key {
        Key(self.0[rank].load(Relaxed))
    }

    /// How many of the keys at `ranks` start at or below `address`. It has no branch.
    #[inline(always)]
    fn reached(&self, address: usize, ranks: impl Iterator<Item = usize>) -> usize {
        ranks.map(|rank| usize::from(self.get(rank).0 <= address | LOW_BITS)).sum()
    }

    /// The first rank of the group that [`find`](Self::find) picks from.
    #[inline(always)]
    fn group(&self, address: usize) -> usize {
        GROUP * self.reached(address, (1..FANOUT / GROUP).map(|at| GROUP * at))
    }

    /// The key with the highest start at or below `address`, or else the first. While the keys
    /// change it may give any.
    #[inline(always)]
    pub(super) fn find(&self, address: usize) -> Key {
        let group = self.group(address);
        // Choosing among the loaded keys is quicker than loading the one at their `rank`.
        let pick = |best: Key, key: Key| if key.0 <= address | LOW_BITS { key } else { best };
        (1..GROUP).map(|at| self.get(group + at)).fold(self.get(group), pick)
    }

    /// The rank of that key.
    #[inline(always)]
    pub(super) fn rank(&self, address: usize) -> usize {
        let group = self.group(address);
        group + self.reached(address, (1..GROUP).map(|at| group + at))
    }

    /// As [`find`](Self::find), but it misses no key that one step shifts meanwhile. If none is low
    /// enough it gives any.
    pub(super) fn scan(&self, address: usize) -> Key {
        let top = address | LOW_BITS;
        // A key is in its new place before it leaves the old, so one of the two passes meets it.
        let ranks = (0..FANOUT).chain((0..FANOUT - 1).rev());
        // Acquire: pairs with the release in `set`.
        let keys = ranks.map(|rank| self.0[rank].load(Acquire));
        // A key above the address wraps to a greater distance than any other.
        Key(top.wrapping_sub(keys.fold(usize::MAX, |least, key| least.min(top.wrapping_sub(key)))))
    }

    #[inline]
    pub(super) fn set(&self, rank: usize, key: Key) {
        // Release: pairs with the acquire in `scan`.
        self.0[rank].store(key.0, Release);
    }

    /// Puts `key` at `rank` among `len` keys. It has the slot of the first vacant one.
    #[inline]
    pub(super) fn insert(&self, rank: usize, len: usize, key: Key) {
        (rank..len).rev().for_each(|at| self.set(at + 1, self.get(at)));
        self.set(rank, key);
    }

    /// Takes the key at `rank` from among `len` keys.
    #[inline]
    pub(super) fn remove(&self, rank: usize, len: usize) -> Key {
        let key = self.get(rank);
        (rank + 1..len).for_each(|at| self.set(at - 1, self.get(at)));
        self.set(len - 1, key.with_start(VACANT));
        key
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What an anonymous page knows of its entries.
//!
//! | state | entries | it names |
//! |---|---|---|
//! | exclusive | at most one, which may be writable | that entry's table and index |
//! | shared | read-only, all at one address | the address, and the family of spaces |
//! | neither | none: it is on its way to or from swap | nothing |
//!
//! The state changes under the lock of the page's only entry, or under the page's lock if it has
//! none. Anyone else reads a hint, and believes only the entry that it leads to.

#![forbid(unsafe_code)]

use core::ptr;

use super::frame::Frame;
use super::Machine;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};

// The two lowest bits stay clear, so that no state is a live table's.
const ANON: u32 = 1 << 2;
const EXCLUSIVE: u32 = 1 << 3;
const SHARED: u32 = 1 << 4;
const INDEX_SHIFT: u32 = 5;
const INDEX: u32 = 1023 << INDEX_SHIFT;
const ONE_PIN: u32 = 1 << 15;

/// Where a page's entries are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Name {
    Exclusive { table: usize, index: usize },
    Shared { family: usize, address: usize },
    Unmapped,
}

impl<M: Machine> Frame<M> {
    #[inline]
    fn has(self, bits: u32) -> bool {
        self.data().state.load(Relaxed) & bits != 0
    }

    #[inline]
    pub(super) fn is_anonymous(self) -> bool {
        self.has(ANON)
    }

    #[inline]
    pub(super) fn is_exclusive(self) -> bool {
        self.has(EXCLUSIVE)
    }

    #[inline]
    pub(super) fn is_shared(self) -> bool {
        self.has(SHARED)
    }

    /// Under the lock of the page's entry, a `false` stays so.
    #[inline]
    pub(super) fn is_pinned(self) -> bool {
        // Acquire: pairs with the release in `unpin`.
        self.data().state.load(Acquire) >= ONE_PIN
    }

    pub(super) fn name(self) -> Name {
        // Acquire: pairs with the release in `rename`.
        let state = self.data().state.load(Acquire);
        if state & EXCLUSIVE != 0 {
            let index = ((state & INDEX) >> INDEX_SHIFT) as usize;
            Name::Exclusive { table: self.data().link.load(Relaxed) as usize, index }
        } else if state & SHARED != 0 {
            let family = self.side().owner.load(Relaxed).addr();
            Name::Shared { family, address: self.side().address.load(Relaxed) }
        } else {
            Name::Unmapped
        }
    }

    /// Makes the page anonymous, with its entries at `name`.
    #[inline]
    pub(super) fn rename(self, name: Name) {
        let bits = match name {
            Name::Exclusive { table, index } => {
                self.data().link.store(table as u32, Relaxed);
                ANON | EXCLUSIVE | (index as u32) << INDEX_SHIFT
            }
            Name::Shared { family, address } => {
                self.side().owner.store(ptr::without_provenance_mut(family), Relaxed);
                self.side().address.store(address, Relaxed);
                ANON | SHARED
            }
            Name::Unmapped => ANON,
        };
        if self.is_pinned() {
            // It stays exclusive, and an older table is as good a hint as an older state.
            let keep_pins = |old| Some(old & !(ONE_PIN - 1) | bits);
            let _ = self.data().state.fetch_update(Relaxed, Relaxed, keep_pins);
        } else {
            // Release: pairs with the acquire in `name`.
            self.data().state.store(bits, Release);
        }
    }

    /// Counts a pin on an exclusive page, under its entry's lock, unless the count is full.
    pub(super) fn pin(self) -> bool {
        self.data().state.fetch_update(Relaxed, Relaxed, |old| old.checked_add(ONE_PIN)).is_ok()
    }

    pub(super) fn unpin(self) {
        // Release: pairs with the acquire in `is_pinned`.
        self.data().state.fetch_sub(ONE_PIN, Release);
    }
}

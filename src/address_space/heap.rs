// SPDX-License-Identifier: MIT OR Apache-2.0

//! Where a space's writer gets memory, and leaves what it has unlinked.

use core::mem;
use core::ptr::NonNull;

use crate::sync::{NoMemory, Rcu, RcuHead, Retired, Waiting};
use crate::Platform;

/// This many unlinked objects go to RCU without waiting for the unlock.
const BATCH: usize = 32;

/// A writer's use of its space's RCU domain.
pub(super) struct Heap<'a, P: Platform> {
    pub(super) rcu: &'a Rcu<P>,
    waiting: Waiting,
    unlinked: Retired,
}

impl<'a, P: Platform> Heap<'a, P> {
    #[inline]
    pub(super) fn new(rcu: &'a Rcu<P>, waiting: Waiting) -> Self {
        Self { rcu, waiting, unlinked: Retired::new() }
    }

    /// Moves what `make` returns to the heap.
    pub(super) fn allocate<T>(&mut self, make: impl FnOnce() -> T) -> Result<NonNull<T>, NoMemory> {
        // If memory is short, the domain frees what it holds, so it must hold these too.
        self.retire();
        self.rcu.allocate(self.waiting, make)
    }

    /// Frees the object of `head` after a grace period. It calls no hook, so a change to the map
    /// may be under way.
    ///
    /// # Safety
    ///
    /// As [`Rcu::defer`].
    #[inline]
    pub(super) unsafe fn discard(&mut self, head: NonNull<RcuHead>) {
        // SAFETY: the caller's contract.
        unsafe { self.unlinked.push(head) };
    }

    /// Hands what was discarded to the domain.
    #[inline]
    pub(super) fn retire(&mut self) {
        self.rcu.retire(self.waiting, mem::take(&mut self.unlinked));
    }

    #[inline]
    pub(super) fn retire_if_many(&mut self) {
        if self.unlinked.len() >= BATCH {
            self.retire();
        }
    }
}

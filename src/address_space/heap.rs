// SPDX-License-Identifier: MIT OR Apache-2.0

//! Where a space's writer gets memory, and leaves what it has unlinked.

use core::cell::Cell;
use core::mem;
use core::ops::Deref;
use core::ptr::NonNull;

use crate::sync::{NoMemory, Rcu, RcuHead, Retired, Waiting};
use crate::Platform;

/// This many unlinked objects go to RCU without waiting for the unlock.
const BATCH: usize = 32;

/// The first two words of a node or a VMA. No lockless reader uses them in an object that has left
/// the tree, so there they make way for the [`RcuHead`].
#[repr(transparent)]
pub(super) struct Words(Cell<(usize, usize)>);

const _: () = assert!(size_of::<RcuHead>() <= size_of::<Words>());

impl Words {
    pub(super) const fn new() -> Self {
        Self(Cell::new((0, 0)))
    }
}

impl Deref for Words {
    type Target = Cell<(usize, usize)>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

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

    /// Frees `object` after a grace period. It calls no hook, so a change to the map
    /// may be under way.
    ///
    /// # Safety
    ///
    /// It comes from this domain and starts with [`Words`] that nothing reads again. No new reader
    /// can find it, and any CPU may drop it at any later time.
    #[inline]
    pub(super) unsafe fn discard<T>(&mut self, object: NonNull<T>) {
        let head = object.cast::<RcuHead>();
        // SAFETY: the caller's contract. The words are in a cell, so readers' references allow this.
        unsafe {
            head.write(RcuHead::first_in::<T>());
            self.unlinked.push(head);
        }
    }

    /// Hands what was discarded to the domain.
    #[inline]
    pub(super) fn retire(&mut self) {
        if self.unlinked.len() != 0 {
            self.rcu.retire(self.waiting, mem::take(&mut self.unlinked));
        }
    }

    #[inline]
    pub(super) fn retire_if_many(&mut self) {
        if self.unlinked.len() >= BATCH {
            self.retire();
        }
    }
}

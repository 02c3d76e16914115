// SPDX-License-Identifier: MIT OR Apache-2.0

//! The VMAs that a space keeps for its next mappings.
//!
//! Using one again needs no grace period: a reader that still points at it checks the range after
//! locking, and it stays in the same space.

use core::ptr::NonNull;

use super::heap::Heap;
use super::stats::Hits;
use super::vma::Vma;
use crate::arch::atomic::MODELLED;
use crate::sync::NoMemory;
use crate::Platform;

/// With this many spares, only enrolled VMAs are kept. Models get few, so that a short unmap frees
/// one.
const SPARES: usize = if MODELLED { 2 } else { 8 };

type Next<T, P> = Option<NonNull<Vma<T, P>>>;

/// A chain of detached VMAs that are not in the tree, linked through their first word.
pub(super) struct Spares<T, P: Platform> {
    first: Next<T, P>,
    len: usize,
}

impl<T, P: Platform> Spares<T, P> {
    pub(super) const fn new() -> Self {
        Self { first: None, len: 0 }
    }

    /// Makes sure that there is a spare.
    #[inline]
    pub(super) fn reserve(&mut self, hits: &Hits, heap: &mut Heap<'_, P>) -> Result<(), NoMemory> {
        if self.first.is_some() {
            return Ok(());
        }
        self.allocate(hits, heap)
    }

    fn allocate(&mut self, hits: &Hits, heap: &mut Heap<'_, P>) -> Result<(), NoMemory> {
        hits.reserve(heap)?;
        let vma = heap.allocate(Vma::detached)?;
        // SAFETY: the VMA is new, and `recycle` never frees an enrolled one.
        unsafe {
            hits.enrol(&vma.as_ref().hits);
            self.push(vma);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As [`recycle`](Self::recycle).
    #[inline]
    unsafe fn push(&mut self, vma: NonNull<Vma<T, P>>) {
        // SAFETY: a VMA starts with the cell of its range, which nobody reads while it is detached.
        unsafe { vma.cast::<Next<T, P>>().write(self.first.replace(vma)) };
        self.len += 1;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<NonNull<Vma<T, P>>> {
        let vma = self.first?;
        // SAFETY: a spare is live, and `push` has written its link.
        self.first = unsafe { vma.cast::<Next<T, P>>().read() };
        self.len -= 1;
        Some(vma)
    }

    /// Keeps or discards a VMA.
    ///
    /// # Safety
    ///
    /// It is of the space that has `hits` and `heap`, is detached, and has just left the tree.
    #[inline]
    pub(super) unsafe fn recycle(
        &mut self,
        vma: NonNull<Vma<T, P>>,
        hits: &Hits,
        heap: &mut Heap<'_, P>,
    ) {
        // SAFETY: the caller's contract. Dropping a VMA touches no `T`, and so may happen on any CPU
        // and after `T`'s borrows have ended.
        unsafe {
            if self.len < SPARES || hits.is_enrolled(&vma.as_ref().hits) {
                self.push(vma);
            } else {
                heap.discard(vma);
            }
        }
    }
}

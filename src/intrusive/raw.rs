// SPDX-License-Identifier: MIT OR Apache-2.0

//! The steps on raw nodes that the safe lists and the LRU share.

use core::ptr;

use crate::arch::atomic::MODELLED;
use crate::arch::prefetchw;
use crate::list::smp::{splice_run, unlink_locked, Protection};
use crate::list::{init_list_head, list_add_tail, list_del, ListHead};
use crate::platform::{relax, Platform};

/// How often a remover tries to lock its own node before it falls back to exclusive mode.
const PATIENCE: u32 = if MODELLED { 1 } else { 256 };

/// Unlinks `node` and returns the list's own pointer to it, unless it stays locked by others for
/// too long. Then nothing has changed.
///
/// # Safety
///
/// As [`unlink_locked`].
#[inline]
pub(crate) unsafe fn try_unlink<P: Platform>(
    node: *const ListHead,
    protection: impl Protection,
) -> Option<*const ListHead> {
    #[cold]
    fn lock_patiently<P: Platform>(node: &ListHead) -> Option<*const ListHead> {
        (1..PATIENCE).find_map(|_| {
            relax::<P>();
            node.try_lock()
        })
    }

    // SAFETY: the caller's contract, and `relax` does not unwind.
    unsafe {
        let succ = (*node).try_lock().or_else(|| lock_patiently::<P>(&*node));
        succ.map(|succ| unlink_locked(node, succ, protection, relax::<P>))
    }
}

/// Starts to fetch the lines that a removal of `node` writes, whose locked instructions would
/// otherwise take the misses one after the other.
#[inline]
pub(crate) fn prefetch_neighbours(node: &ListHead) {
    if !MODELLED {
        prefetchw(node.next());
        prefetchw(node.prev());
    }
}

/// Whether [`open`] has run on `head`. A `const` constructor cannot, as it does not know where the
/// head will live.
#[inline]
pub(crate) fn is_open(head: &ListHead) -> bool {
    !head.prev().is_null()
}

/// Makes a new `head` an empty list.
///
/// # Safety
///
/// The caller has the list to itself, and `head` never moves again.
#[inline]
pub(crate) unsafe fn open(head: &ListHead) {
    if !is_open(head) {
        // SAFETY: the caller's contract.
        unsafe { init_list_head(head) };
    }
}

/// A private list without a head, which can therefore move. Dropping it forgets its nodes.
///
/// Invariant: `len` live nodes form a circle from `first`, and only the ring writes their links.
pub(crate) struct Ring {
    first: *const ListHead,
    len: usize,
}

// SAFETY: the ring alone uses the links of its nodes, which are atomics.
unsafe impl Send for Ring {}
// SAFETY: a shared ring only reads them.
unsafe impl Sync for Ring {}

impl Ring {
    pub(crate) const fn new() -> Self {
        Self { first: ptr::null(), len: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Self {
        core::mem::replace(self, Self::new())
    }

    /// # Safety
    ///
    /// `node` is on no list, and stays live and the ring's until it leaves.
    #[inline]
    pub(crate) unsafe fn push_back(&mut self, node: *const ListHead) {
        // SAFETY: the caller's contract and the invariant.
        unsafe {
            if self.len == 0 {
                init_list_head(node);
                self.first = node;
            } else {
                list_add_tail(node, self.first);
            }
        }
        self.len += 1;
    }

    /// # Safety
    ///
    /// As [`push_back`](Self::push_back).
    #[inline]
    pub(crate) unsafe fn push_front(&mut self, node: *const ListHead) {
        // SAFETY: the caller's contract.
        unsafe { self.push_back(node) };
        self.first = node;
    }

    /// # Safety
    ///
    /// `node` is in this ring.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: *const ListHead) {
        // SAFETY: the invariant covers `node` and its neighbours.
        unsafe {
            if node == self.first {
                self.first = (*node).next();
            }
            list_del(node);
        }
        self.len -= 1;
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<*const ListHead> {
        let node = (self.len != 0).then_some(self.first)?;
        // SAFETY: the first node is in the ring.
        unsafe { self.remove(node) };
        Some(node)
    }

    #[inline]
    pub(crate) fn back(&self) -> Option<*const ListHead> {
        // SAFETY: the first node is live.
        (self.len != 0).then(|| unsafe { (*self.first).prev() })
    }

    #[inline]
    pub(crate) fn pop_back(&mut self) -> Option<*const ListHead> {
        let node = self.back()?;
        // SAFETY: the node before the first is in the ring.
        unsafe { self.remove(node) };
        Some(node)
    }

    /// The nodes from the front. Each one's successor is read before it is yielded.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = *const ListHead> + '_ {
        let mut next = self.first;
        (0..self.len).rev().map(move |left| {
            let node = next;
            if left != 0 {
                // SAFETY: the invariant.
                next = unsafe { (*node).next() };
            }
            node
        })
    }

    /// Puts all nodes just after `anchor` in one splice, and then calls `admit` on each, from the
    /// front. A node may be removed as soon as it is admitted.
    ///
    /// # Safety
    ///
    /// As [`smp_list_splice`](crate::list::smp_list_splice) with `anchor` as the head, until this
    /// returns. Nothing removes a node before it is admitted.
    #[inline]
    pub(crate) unsafe fn splice<P: Platform>(
        self,
        anchor: *const ListHead,
        admit: impl FnMut(*const ListHead),
    ) {
        if self.len != 0 {
            // SAFETY: the caller's contract and the invariant.
            unsafe { splice_run(self.first, (*self.first).prev(), anchor, relax::<P>) };
            // The walk reads only links between two nodes that are not admitted yet. Those stay
            // put, since only a remover of one of the two would write them.
            self.iter().for_each(admit);
        }
    }
}

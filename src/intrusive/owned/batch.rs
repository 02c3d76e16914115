// SPDX-License-Identifier: MIT OR Apache-2.0

//! Owned items that one CPU has to itself.

use core::iter::FusedIterator;
use core::marker::PhantomData;
use core::{fmt, mem};

use super::pointer::{from_node, into_node, OwnedAdapter, PushError};
use crate::intrusive::link::{disown, item_of, Link, PRIVATE};
use crate::intrusive::raw::Ring;
use crate::list::ListHead;

/// A private list that owns its items, to [splice](super::OwnedList::splice_front) in or just cut
/// out. It needs no lock or pin.
///
/// Its items count as linked, but are on no [`OwnedList`](super::OwnedList). Iterating takes them
/// out. Dropping it drops them from the front, and goes on if one of them panics.
#[must_use = "dropping a batch drops its items"]
pub struct OwnedBatch<A: OwnedAdapter> {
    /// Invariant: each node comes from `into_node::<A>`, and is `PRIVATE` to us.
    pub(super) ring: Ring,
    items: PhantomData<A::Pointer>,
}

impl<A: OwnedAdapter> OwnedBatch<A> {
    /// An empty batch.
    pub const fn new() -> Self {
        Self { ring: Ring::new(), items: PhantomData }
    }

    /// # Safety
    ///
    /// The invariant holds for `ring`.
    pub(super) unsafe fn from_ring(ring: Ring) -> Self {
        Self { ring, items: PhantomData }
    }

    /// Adds at the back a node that a list has given up.
    ///
    /// # Safety
    ///
    /// `node` comes from `into_node::<A>`, and nothing else has it.
    #[inline]
    pub(super) unsafe fn adopt(&mut self, node: *const ListHead) {
        // SAFETY: the caller's contract.
        unsafe {
            Link::at(node).give_to(PRIVATE);
            self.ring.push_back(node);
        }
    }

    /// A batch of one item.
    #[inline]
    pub(super) fn of(item: A::Pointer) -> Result<Self, PushError<A::Pointer>> {
        let mut one = Self::new();
        one.push_back(item).map(|()| one)
    }

    /// Whether it has no items. [`len`](ExactSizeIterator::len) counts them.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ring.len() == 0
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    #[inline]
    pub fn push_front(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        // SAFETY: the node is ours, and keeps its item alive.
        into_node::<A>(item).map(|node| unsafe { self.ring.push_front(node) })
    }

    /// Adds `item` at the back.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    #[inline]
    pub fn push_back(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        // SAFETY: the node is ours, and keeps its item alive.
        into_node::<A>(item).map(|node| unsafe { self.ring.push_back(node) })
    }

    /// The items from the front, left where they are.
    pub fn iter(&self) -> impl Iterator<Item = &A::Item> {
        // SAFETY: the invariant, and no item leaves while the batch is borrowed.
        self.ring.iter().map(|node| unsafe { item_of::<A>(node) })
    }
}

impl<A: OwnedAdapter> Iterator for OwnedBatch<A> {
    type Item = A::Pointer;

    #[inline]
    fn next(&mut self) -> Option<A::Pointer> {
        // SAFETY: the invariant, and the node has left the ring.
        self.ring.pop_front().map(|node| unsafe { from_node::<A>(disown(node)) })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.ring.len(), Some(self.ring.len()))
    }
}

impl<A: OwnedAdapter> DoubleEndedIterator for OwnedBatch<A> {
    #[inline]
    fn next_back(&mut self) -> Option<A::Pointer> {
        // SAFETY: the invariant, and the node has left the ring.
        self.ring.pop_back().map(|node| unsafe { from_node::<A>(disown(node)) })
    }
}

impl<A: OwnedAdapter> ExactSizeIterator for OwnedBatch<A> {}

impl<A: OwnedAdapter> FusedIterator for OwnedBatch<A> {}

impl<A: OwnedAdapter> Drop for OwnedBatch<A> {
    #[inline]
    fn drop(&mut self) {
        /// Drops the items behind one that panics. A second panic aborts, as in a `Vec`.
        struct Rest<'b, A: OwnedAdapter>(&'b mut OwnedBatch<A>);

        impl<A: OwnedAdapter> Drop for Rest<'_, A> {
            fn drop(&mut self) {
                self.0.for_each(drop);
            }
        }

        let rest = Rest(self);
        rest.0.for_each(drop);
        mem::forget(rest);
    }
}

impl<A: OwnedAdapter> Default for OwnedBatch<A> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A: OwnedAdapter<Item: fmt::Debug>> fmt::Debug for OwnedBatch<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

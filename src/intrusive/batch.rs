// SPDX-License-Identifier: MIT OR Apache-2.0

//! Items that one CPU has to itself.

use core::fmt;
use core::iter::FusedIterator;
use core::marker::PhantomData;

use super::link::{claim, disown, item_of, Adapter, ListError};
use super::raw::Ring;

/// A private list, to [splice](super::List::splice_front) in or just cut out. It needs no lock or pin.
///
/// Its items count as linked, but are on no [`List`](super::List). Iterating takes them out, and so
/// does dropping it.
pub struct Batch<'a, A: Adapter> {
    /// Invariant: each node comes from `node_of::<A>` on an `&'a` item, and is `PRIVATE` to us.
    pub(super) ring: Ring,
    items: PhantomData<&'a A::Item>,
}

impl<'a, A: Adapter> Batch<'a, A> {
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

    /// Whether it has no items. [`len`](ExactSizeIterator::len) counts them.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ring.len() == 0
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    #[inline]
    pub fn push_front(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        // SAFETY: the claim makes the node ours, and the item is borrowed for `'a`.
        claim::<A>(item).map(|node| unsafe { self.ring.push_front(node) })
    }

    /// Adds `item` at the back.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    #[inline]
    pub fn push_back(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        // SAFETY: the claim makes the node ours, and the item is borrowed for `'a`.
        claim::<A>(item).map(|node| unsafe { self.ring.push_back(node) })
    }

    /// The items from the front, left where they are.
    pub fn iter(&self) -> impl Iterator<Item = &'a A::Item> + use<'a, '_, A> {
        // SAFETY: the invariant.
        self.ring.iter().map(|node| unsafe { item_of::<A>(node) })
    }
}

impl<'a, A: Adapter> Iterator for Batch<'a, A> {
    type Item = &'a A::Item;

    #[inline]
    fn next(&mut self) -> Option<&'a A::Item> {
        // SAFETY: the invariant.
        self.ring.pop_front().map(|node| unsafe { item_of::<A>(disown(node)) })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.ring.len(), Some(self.ring.len()))
    }
}

impl<'a, A: Adapter> DoubleEndedIterator for Batch<'a, A> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a A::Item> {
        // SAFETY: the invariant.
        self.ring.pop_back().map(|node| unsafe { item_of::<A>(disown(node)) })
    }
}

impl<A: Adapter> ExactSizeIterator for Batch<'_, A> {}

impl<A: Adapter> FusedIterator for Batch<'_, A> {}

impl<A: Adapter> Drop for Batch<'_, A> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

impl<A: Adapter> Default for Batch<'_, A> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A: Adapter<Item: fmt::Debug>> fmt::Debug for Batch<'_, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

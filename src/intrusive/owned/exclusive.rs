// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the one holder of an owning list may do to it.

use core::fmt;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;

use super::pointer::{from_node, OwnedAdapter, Pointer, PushError, Shared};
use super::{OwnedBatch, OwnedList};
use crate::intrusive::link::{item_of, node_of, ListError};
use crate::intrusive::locked::{Locked, Position};
use crate::platform::Platform;
use crate::sync::SLOTS;

/// Has an [`OwnedList`] to itself, with interrupts masked. Drop nested guards innermost first.
///
/// It never drops an item. Keep the pointers and batches that it returns until it is gone, and
/// they are not dropped with interrupts masked either.
#[must_use = "the list is released when the guard is dropped"]
pub struct OwnedGuard<'l, A: OwnedAdapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: these are the nodes of such a list.
    pub(super) nodes: Locked<'l, P>,
    pub(super) list: PhantomData<&'l OwnedList<A, P, N>>,
}

/// A place in a locked [`OwnedList`]: at an item, or at the gap between the back and the front.
pub struct OwnedCursor<'g, A: OwnedAdapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: it is in such a list.
    position: Position<'g, P>,
    list: PhantomData<&'g OwnedList<A, P, N>>,
}

impl<'l, A: OwnedAdapter, P: Platform, const N: usize> OwnedGuard<'l, A, P, N> {
    /// Whether the list has no items.
    pub fn is_empty(&self) -> bool {
        self.front().is_none()
    }

    /// The first item.
    pub fn front(&self) -> Option<&A::Item> {
        self.iter().next()
    }

    /// The last item.
    pub fn back(&self) -> Option<&A::Item> {
        self.iter().next_back()
    }

    /// The items from the front; `rev` gives them from the back.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &A::Item> + use<'_, 'l, A, P, N> {
        // SAFETY: the walk and its items borrow the guard, so the list does not change.
        unsafe { self.nodes.iter().map(|node| item_of::<A>(node)) }
    }

    /// A cursor at the gap, from which `move_next` reaches the front and `move_prev` the back.
    pub fn cursor(&mut self) -> OwnedCursor<'_, A, P, N> {
        OwnedCursor { position: self.nodes.gap(), list: PhantomData }
    }

    /// A cursor at `item`, in constant time.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list.
    pub fn cursor_at(&mut self, item: &A::Item) -> Result<OwnedCursor<'_, A, P, N>, ListError>
    where
        A::Pointer: Pointer<Ownership = Shared>,
    {
        Ok(OwnedCursor {
            position: self.nodes.position_of(node_of::<A>(item).0)?,
            list: PhantomData,
        })
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    pub fn push_front(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        self.cursor().insert_after(item)
    }

    /// Adds `item` at the back.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    pub fn push_back(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        self.cursor().insert_before(item)
    }

    /// Removes the first item.
    #[must_use = "dropping the pointer here may free its item with interrupts masked"]
    pub fn pop_front(&mut self) -> Option<A::Pointer> {
        self.cursor().move_next().remove()
    }

    /// Removes the last item.
    #[must_use = "dropping the pointer here may free its item with interrupts masked"]
    pub fn pop_back(&mut self) -> Option<A::Pointer> {
        self.cursor().move_prev().remove()
    }

    /// Removes `item`, in constant time, and returns the pointer that was pushed.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list.
    pub fn remove(&mut self, item: &A::Item) -> Result<A::Pointer, ListError>
    where
        A::Pointer: Pointer<Ownership = Shared>,
    {
        self.cursor_at(item)?.remove().ok_or(ListError::NotHere)
    }

    /// Puts the items of `batch` at the front, in their order.
    pub fn splice_front(&mut self, batch: OwnedBatch<A>) {
        self.cursor().splice_after(batch);
    }

    /// Puts the items of `batch` at the back, in their order.
    pub fn splice_back(&mut self, batch: OwnedBatch<A>) {
        self.cursor().move_prev().splice_after(batch);
    }

    /// Cuts off the last `n` items, or all if there are fewer, in their order.
    pub fn cut_back(&mut self, n: usize) -> OwnedBatch<A> {
        // SAFETY: the list's invariant gives the batch's.
        unsafe { OwnedBatch::from_ring(self.nodes.cut_back(n)) }
    }

    /// Cuts off all items.
    pub fn drain(&mut self) -> OwnedBatch<A> {
        self.cursor().cut_after()
    }
}

impl<A: OwnedAdapter, P: Platform, const N: usize> OwnedCursor<'_, A, P, N> {
    /// The item here, or `None` at the gap.
    pub fn current(&self) -> Option<&A::Item> {
        // SAFETY: the item cannot leave while the cursor is borrowed.
        self.position.current().map(|node| unsafe { item_of::<A>(node) })
    }

    /// A clone of the pointer here, which may outlive the guard, or `None` at the gap.
    pub fn clone_pointer(&self) -> Option<A::Pointer>
    where
        A::Pointer: Pointer<Ownership = Shared> + Clone,
    {
        // SAFETY: a shared pointer may have a stand-in that is only borrowed.
        let listed = ManuallyDrop::new(unsafe { from_node::<A>(self.position.current()?) });
        Some(A::Pointer::clone(&listed))
    }

    /// Moves towards the back, and round through the gap.
    pub fn move_next(&mut self) -> &mut Self {
        self.position.move_next();
        self
    }

    /// Moves towards the front, and round through the gap.
    pub fn move_prev(&mut self) -> &mut Self {
        self.position.move_prev();
        self
    }

    /// Removes the item here and moves to the next. At the gap it does nothing.
    #[must_use = "dropping the pointer here may free its item with interrupts masked"]
    pub fn remove(&mut self) -> Option<A::Pointer> {
        // SAFETY: the list's invariant covers the node, which has left it.
        self.position.remove().map(|node| unsafe { from_node::<A>(node) })
    }

    /// Adds `item` after this place.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    pub fn insert_after(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        OwnedBatch::of(item).map(|one| self.splice_after(one))
    }

    /// Adds `item` before this place.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    pub fn insert_before(&mut self, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        OwnedCursor { position: self.position.before(), list: self.list }.insert_after(item)
    }

    /// Puts the items of `batch` after this place, in their order.
    pub fn splice_after(&mut self, mut batch: OwnedBatch<A>) {
        // SAFETY: the batch's invariant gives the list's.
        unsafe { self.position.splice_after(batch.ring.take()) };
    }

    /// Cuts off the items between this place and the back, in their order. It visits each.
    pub fn cut_after(&mut self) -> OwnedBatch<A> {
        // SAFETY: the list's invariant gives the batch's.
        unsafe { OwnedBatch::from_ring(self.position.cut_after()) }
    }
}

impl<A: OwnedAdapter<Item: fmt::Debug>, P: Platform, const N: usize> fmt::Debug
    for OwnedGuard<'_, A, P, N>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl<A: OwnedAdapter<Item: fmt::Debug>, P: Platform, const N: usize> fmt::Debug
    for OwnedCursor<'_, A, P, N>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OwnedCursor").field(&self.current()).finish()
    }
}

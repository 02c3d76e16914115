// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the one holder of a borrowing list may do to it.

use core::fmt;
use core::marker::PhantomData;

use super::link::{item_of, node_of, Adapter, ListError};
use super::locked::{Locked, Position};
use super::{Batch, List};
use crate::platform::Platform;
use crate::sync::SLOTS;

/// Has a [`List`] to itself, with interrupts masked. Drop nested guards innermost first.
#[must_use = "the list is released when the guard is dropped"]
pub struct ListGuard<'l, 'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: these are the nodes of such a list.
    pub(super) nodes: Locked<'l, P>,
    pub(super) list: PhantomData<&'l List<'a, A, P, N>>,
}

/// A place in a locked list: at an item, or at the gap between the back and the front.
pub struct Cursor<'g, 'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: it is in such a list.
    position: Position<'g, P>,
    list: PhantomData<&'g List<'a, A, P, N>>,
}

impl<'a, A: Adapter, P: Platform, const N: usize> ListGuard<'_, 'a, A, P, N> {
    /// Whether the list has no items.
    pub fn is_empty(&self) -> bool {
        self.front().is_none()
    }

    /// The first item.
    pub fn front(&self) -> Option<&'a A::Item> {
        self.iter().next()
    }

    /// The last item.
    pub fn back(&self) -> Option<&'a A::Item> {
        self.iter().next_back()
    }

    /// The items from the front; `rev` gives them from the back.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &'a A::Item> + use<'a, '_, A, P, N> {
        // SAFETY: the guard is borrowed, so the list does not change, and its invariant holds.
        unsafe { self.nodes.iter().map(|node| item_of::<A>(node)) }
    }

    /// A cursor at the gap, from which `move_next` reaches the front and `move_prev` the back.
    pub fn cursor(&mut self) -> Cursor<'_, 'a, A, P, N> {
        Cursor { position: self.nodes.gap(), list: PhantomData }
    }

    /// A cursor at `item`, in constant time.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list.
    pub fn cursor_at(&mut self, item: &A::Item) -> Result<Cursor<'_, 'a, A, P, N>, ListError> {
        Ok(Cursor { position: self.nodes.position_of(node_of::<A>(item).0)?, list: PhantomData })
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    pub fn push_front(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        self.cursor().insert_after(item)
    }

    /// Adds `item` at the back.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    pub fn push_back(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        self.cursor().insert_before(item)
    }

    /// Removes the first item.
    pub fn pop_front(&mut self) -> Option<&'a A::Item> {
        self.cursor().move_next().remove()
    }

    /// Removes the last item.
    pub fn pop_back(&mut self) -> Option<&'a A::Item> {
        self.cursor().move_prev().remove()
    }

    /// Removes `item`, in constant time.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list.
    pub fn remove(&mut self, item: &A::Item) -> Result<(), ListError> {
        self.cursor_at(item)?.remove();
        Ok(())
    }

    /// Puts the items of `batch` at the front, in their order.
    pub fn splice_front(&mut self, batch: Batch<'a, A>) {
        self.cursor().splice_after(batch);
    }

    /// Puts the items of `batch` at the back, in their order.
    pub fn splice_back(&mut self, batch: Batch<'a, A>) {
        self.cursor().move_prev().splice_after(batch);
    }

    /// Cuts off the last `n` items, or all if there are fewer, in their order.
    pub fn cut_back(&mut self, n: usize) -> Batch<'a, A> {
        // SAFETY: the list's invariant gives the batch's.
        unsafe { Batch::from_ring(self.nodes.cut_back(n)) }
    }

    /// Cuts off all items.
    pub fn drain(&mut self) -> Batch<'a, A> {
        self.cursor().cut_after()
    }
}

impl<'a, A: Adapter, P: Platform, const N: usize> Cursor<'_, 'a, A, P, N> {
    /// The item here, or `None` at the gap.
    pub fn current(&self) -> Option<&'a A::Item> {
        // SAFETY: the list's invariant covers its nodes.
        self.position.current().map(|node| unsafe { item_of::<A>(node) })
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
    pub fn remove(&mut self) -> Option<&'a A::Item> {
        // SAFETY: the list's invariant covers its nodes.
        self.position.remove().map(|node| unsafe { item_of::<A>(node) })
    }

    /// Adds `item` after this place.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    pub fn insert_after(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        let mut one = Batch::new();
        one.push_back(item)?;
        self.splice_after(one);
        Ok(())
    }

    /// Adds `item` before this place.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    pub fn insert_before(&mut self, item: &'a A::Item) -> Result<(), ListError> {
        Cursor { position: self.position.before(), list: self.list }.insert_after(item)
    }

    /// Puts the items of `batch` after this place, in their order.
    pub fn splice_after(&mut self, mut batch: Batch<'a, A>) {
        // SAFETY: the batch's invariant gives the list's.
        unsafe { self.position.splice_after(batch.ring.take()) };
    }

    /// Cuts off the items between this place and the back, in their order. It visits each.
    pub fn cut_after(&mut self) -> Batch<'a, A> {
        // SAFETY: the list's invariant gives the batch's.
        unsafe { Batch::from_ring(self.position.cut_after()) }
    }
}

impl<A: Adapter<Item: fmt::Debug>, P: Platform, const N: usize> fmt::Debug
    for ListGuard<'_, '_, A, P, N>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl<A: Adapter<Item: fmt::Debug>, P: Platform, const N: usize> fmt::Debug
    for Cursor<'_, '_, A, P, N>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cursor").field(&self.current()).finish()
    }
}

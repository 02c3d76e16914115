// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the one holder of a list may do to it.

use core::fmt;

use super::link::{disown, item_of, node_of, Adapter, Link, ListError, PRIVATE};
use super::{Batch, List};
use crate::list::{list_del, list_iter, ListHead};
use crate::platform::{Platform, Section};
use crate::sync::{ExclusiveHold, SLOTS};

/// Has a [`List`] to itself, with interrupts masked. Drop nested guards innermost first.
#[must_use = "the list is released when the guard is dropped"]
pub struct ListGuard<'l, 'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: its head is open, and nothing else uses its nodes.
    pub(super) list: &'l List<'a, A, P, N>,
    // Declared before the section, so that it unlocks first.
    pub(super) _hold: ExclusiveHold<'l>,
    pub(super) _section: Section<P>,
}

/// A place in a locked list: at an item, or at the gap between the back and the front.
pub struct Cursor<'g, 'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: as in the guard, which is borrowed mutably for `'g`.
    list: &'g List<'a, A, P, N>,
    /// Invariant: the head, or a node on the list.
    at: *const ListHead,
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
        unsafe { list_iter(&*self.list.head).map(|node| item_of::<A>(node)) }
    }

    /// A cursor at the gap, from which `move_next` reaches the front and `move_prev` the back.
    pub fn cursor(&mut self) -> Cursor<'_, 'a, A, P, N> {
        Cursor { list: self.list, at: &*self.list.head }
    }

    /// A cursor at `item`, in constant time.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list.
    pub fn cursor_at(&mut self, item: &A::Item) -> Result<Cursor<'_, 'a, A, P, N>, ListError> {
        let (link, _) = node_of::<A>(item);
        if !link.is_owned_by(self.list.id()) {
            return Err(ListError::NotHere);
        }
        // The list's own pointer to the node is the one that is good for `'a`.
        // SAFETY: the node is on the list, so its predecessor is too.
        Ok(Cursor { list: self.list, at: unsafe { (*link.node().prev()).next() } })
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
        let mut cursor = self.cursor();
        for _ in 0..=n {
            if cursor.move_prev().current().is_none() {
                break;
            }
        }
        cursor.cut_after()
    }

    /// Cuts off all items.
    pub fn drain(&mut self) -> Batch<'a, A> {
        self.cursor().cut_after()
    }
}

impl<'a, A: Adapter, P: Platform, const N: usize> Cursor<'_, 'a, A, P, N> {
    fn node(&self) -> &ListHead {
        // SAFETY: the head and the nodes on the list are live.
        unsafe { &*self.at }
    }

    /// `node`, unless it is the head.
    fn not_head(&self, node: *const ListHead) -> Option<*const ListHead> {
        (!core::ptr::eq(node, &*self.list.head)).then_some(node)
    }

    /// The item here, or `None` at the gap.
    pub fn current(&self) -> Option<&'a A::Item> {
        // SAFETY: the list's invariant covers its nodes.
        self.not_head(self.at).map(|node| unsafe { item_of::<A>(node) })
    }

    /// Moves towards the back, and round through the gap.
    pub fn move_next(&mut self) -> &mut Self {
        self.at = self.node().next();
        self
    }

    /// Moves towards the front, and round through the gap.
    pub fn move_prev(&mut self) -> &mut Self {
        self.at = self.node().prev();
        self
    }

    /// Removes the item here and moves to the next. At the gap it does nothing.
    pub fn remove(&mut self) -> Option<&'a A::Item> {
        let node = self.not_head(self.at)?;
        self.move_next();
        // SAFETY: the node is on the list, which is ours, and whose invariant covers it.
        unsafe {
            list_del(node);
            Some(disown::<A>(node))
        }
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
        Self { list: self.list, at: self.node().prev() }.insert_after(item)
    }

    /// Puts the items of `batch` after this place, in their order.
    pub fn splice_after(&mut self, mut batch: Batch<'a, A>) {
        let id = self.list.id();
        // SAFETY: the list is ours, and the batch's invariant gives the list's.
        unsafe { batch.ring.take().splice::<P>(self.at, |node| Link::at(node).give_to(id)) };
    }

    /// Cuts off the items between this place and the back, in their order. It visits each.
    pub fn cut_after(&mut self) -> Batch<'a, A> {
        let mut batch = Batch::new();
        while let Some(node) = self.not_head(self.node().next()) {
            // SAFETY: the node is on the list, which is ours, and whose invariant gives the batch's.
            unsafe {
                Link::at(node).give_to(PRIVATE);
                list_del(node);
                batch.ring.push_back(node);
            }
        }
        batch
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

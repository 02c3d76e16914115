// SPDX-License-Identifier: MIT OR Apache-2.0

//! A list of links in exclusive mode. The guards and cursors give its nodes their types.

use core::marker::PhantomData;
use core::ptr;

use super::link::{disown, Link, ListError, PRIVATE};
use super::nodes::{as_listed, id_of};
use super::raw::{open, Ring};
use crate::list::{list_del, list_iter, Iter, ListHead};
use crate::platform::{Platform, Section};
use crate::sync::ExclusiveHold;

/// Has a [`Nodes`](super::nodes::Nodes) to itself. No remover is under way, so a node that leaves
/// through here needs no protection.
pub(super) struct Locked<'l, P: Platform> {
    /// Invariant: it is open, and nothing else uses its nodes.
    head: &'l ListHead,
    // Declared before the section, so that it unlocks first.
    _hold: ExclusiveHold<'l>,
    _section: Section<P>,
}

/// A node of a locked list, or the gap between its back and its front.
pub(super) struct Position<'g, P: Platform> {
    /// Invariant: as in [`Locked`], which is borrowed mutably for `'g`.
    head: &'g ListHead,
    /// Invariant: the head, or a node on the list.
    at: *const ListHead,
    platform: PhantomData<fn() -> P>,
}

impl<'l, P: Platform> Locked<'l, P> {
    /// # Safety
    ///
    /// `head` and `hold` are those of one pinned list.
    #[inline]
    pub(super) unsafe fn new(
        head: &'l ListHead,
        hold: ExclusiveHold<'l>,
        section: Section<P>,
    ) -> Self {
        // SAFETY: we have the list to ourselves, and it is pinned.
        unsafe { open(head) };
        Self { head, _hold: hold, _section: section }
    }

    /// # Safety
    ///
    /// `self` stays borrowed while the walk is used.
    pub(super) unsafe fn iter(&self) -> Iter {
        // SAFETY: so the list does not change.
        unsafe { list_iter(self.head) }
    }

    pub(super) fn gap(&mut self) -> Position<'_, P> {
        Position { head: self.head, at: self.head, platform: PhantomData }
    }

    pub(super) fn position_of(&mut self, link: &Link) -> Result<Position<'_, P>, ListError> {
        if !link.is_owned_by(id_of(self.head)) {
            return Err(ListError::NotHere);
        }
        // SAFETY: the link is on this list, which is ours.
        Ok(Position { at: unsafe { as_listed(link) }, ..self.gap() })
    }

    /// Cuts off the last `n` nodes, or all if there are fewer. They are private to the caller.
    pub(super) fn cut_back(&mut self, n: usize) -> Ring {
        let mut position = self.gap();
        for _ in 0..=n {
            position.move_prev();
            if position.current().is_none() {
                break;
            }
        }
        position.cut_after()
    }
}

impl<P: Platform> Position<'_, P> {
    fn node(&self) -> &ListHead {
        // SAFETY: the head and the nodes on the list are live.
        unsafe { &*self.at }
    }

    /// `node`, unless it is the head.
    fn not_head(&self, node: *const ListHead) -> Option<*const ListHead> {
        (!ptr::eq(node, self.head)).then_some(node)
    }

    pub(super) fn current(&self) -> Option<*const ListHead> {
        self.not_head(self.at)
    }

    pub(super) fn move_next(&mut self) {
        self.at = self.node().next();
    }

    pub(super) fn move_prev(&mut self) {
        self.at = self.node().prev();
    }

    /// The position before this one, while this one stays put.
    pub(super) fn before(&mut self) -> Position<'_, P> {
        Position { head: self.head, at: self.node().prev(), platform: PhantomData }
    }

    /// Moves on, and returns the node that was here, which is then on no list.
    pub(super) fn remove(&mut self) -> Option<*const ListHead> {
        let node = self.current()?;
        self.move_next();
        // SAFETY: the node is on the list, which is ours.
        unsafe {
            list_del(node);
            Some(disown(node))
        }
    }

    /// # Safety
    ///
    /// The nodes of `ring` are private to the caller, and fit the list's invariant.
    pub(super) unsafe fn splice_after(&mut self, ring: Ring) {
        let id = id_of(self.head);
        // SAFETY: the list is ours, and the caller's contract.
        unsafe { ring.splice::<P>(self.at, |node| Link::at(node).give_to(id)) };
    }

    /// Cuts off the nodes between here and the back. They are private to the caller.
    pub(super) fn cut_after(&mut self) -> Ring {
        let mut ring = Ring::new();
        while let Some(node) = self.not_head(self.node().next()) {
            // SAFETY: the node is on the list, which is ours.
            unsafe {
                Link::at(node).give_to(PRIVATE);
                list_del(node);
                ring.push_back(node);
            }
        }
        ring
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A B+tree of disjoint ranges, with one writer and lockless readers.
//!
//! A node's entries are sorted by their starts, and each node knows the last end and the longest gap
//! below it. Nodes change in place, so a removal allocates nothing.
//!
//! A quick lookup may go wrong while the writer changes a node on its way. A careful one scans each
//! node until it has seen one change at most, which hides no other entry. Only rebalancing moves
//! entries to another node. It opens the new route before it closes the old one, and counts that in
//! the tree's own [`Steps`], for a reader that missed to try again. No reader depends on the writer
//! to make progress.

mod balance;
mod gaps;
mod keys;
mod node;
mod route;
mod steps;

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Range;

use super::heap::Heap;
use crate::arch::atomic::const_fn;
use crate::sync::{Rcu, RcuGuard};
use crate::Platform;
pub(super) use keys::GRAIN;
use keys::VACANT;
pub(super) use node::Item;
use node::{AtomicLink, Length, Link, NodeRef};
pub(super) use route::{Hint, Route};
pub(super) use steps::Steps;

/// Every leaf is at the same depth, and only the root may be empty.
pub(super) struct Tree {
    root: AtomicLink,
}

/// How a lockless lookup picks its way.
#[derive(Clone, Copy)]
pub(super) enum Lookup {
    /// It may go wrong while a neighbour comes or goes.
    Quick,
    /// It is right if no writer changes its item or rebalances.
    Careful,
    /// It takes an earlier lookup's route, which may lead anywhere by now.
    Again(Route),
}

/// A tree that nothing changes for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(&'a Tree);

/// A place between two entries. It follows an entry of its leaf unless it precedes all entries.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    /// The leaf, and how many of its entries come before the place.
    place: Option<(NodeRef, usize)>,
    tree: PhantomData<Reader<'a>>,
}

/// The one writer of a tree.
pub(super) struct Writer<'a, P: Platform> {
    tree: &'a Tree,
    moves: &'a Steps,
    /// The last search, until an entry comes, goes or changes. One operation repeats it often.
    memo: Cell<Option<(usize, Cursor<'a>)>>,
    pub(super) heap: Heap<'a, P>,
}

impl Tree {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self { root: AtomicLink::null() }
        }
    }

    /// A guess at the item that covers `address`, and the route to it. Right or wrong, the item was
    /// in the tree during the section.
    ///
    /// # Safety
    ///
    /// The section is of the domain that the tree's writers use.
    #[inline(always)]
    pub(super) unsafe fn guess<P: Platform>(
        &self,
        address: usize,
        lookup: Lookup,
        _section: &RcuGuard<'_, P>,
    ) -> Option<(Item, Route)> {
        match lookup {
            Lookup::Quick => self.descend(|node| node.find(address)),
            Lookup::Careful => self.descend(|node| node.scan(address)),
            Lookup::Again(route) => {
                let mut next = route.slots();
                Some((self.descend(|_| next())?.0, route))
            }
        }
    }

    /// Takes the slot that `pick` gives for each node.
    #[inline(always)]
    fn descend(&self, mut pick: impl FnMut(NodeRef) -> usize) -> Option<(Item, Route)> {
        let (mut link, mut route) = (self.root.get(), Route::EMPTY);
        while let Some(node) = link.node() {
            let slot = pick(node);
            (link, route) = (node.link_in(slot), route.then(slot));
        }
        Some((link.item()?, route))
    }

    /// # Safety
    ///
    /// No writer changes the tree while the reader, or a cursor from it, is in use.
    #[inline]
    pub(super) unsafe fn reader(&self) -> Reader<'_> {
        Reader(self)
    }

    /// # Safety
    ///
    /// There is no other writer, and `moves` and the domain of `heap` are the same on every call.
    #[inline]
    pub(super) unsafe fn writer<'a, P: Platform>(
        &'a self,
        moves: &'a Steps,
        heap: Heap<'a, P>,
    ) -> Writer<'a, P> {
        Writer { tree: self, moves, memo: Cell::new(None), heap }
    }

    /// Takes out the first entry, and frees each node that it finds empty. The tree stays fit only
    /// for more such calls, and is as new once one returns `None`.
    ///
    /// # Safety
    ///
    /// `rcu` is the domain that the tree's writers use.
    pub(super) unsafe fn dismantle<P: Platform>(&mut self, rcu: &Rcu<P>) -> Option<Item> {
        // The root's link keeps the place between calls.
        loop {
            let node = self.root.get().node()?;
            if node.len() == 0 {
                self.root.set(node.parent.get().map_or(Link::NULL, NodeRef::as_link));
                // SAFETY: the node has left its parent, and `&mut self` excludes all readers.
                unsafe { rcu.deallocate(node.as_ptr()) };
                continue;
            }
            let link = node.link(0);
            node.remove(0);
            match link.node() {
                Some(_) => self.root.set(link),
                None => return link.item(),
            }
        }
    }
}

impl<'a> Reader<'a> {
    /// The place after every entry that starts at or below `address`.
    #[inline]
    pub(super) fn seek(self, address: usize) -> Cursor<'a> {
        // No entry starts this high, and free slots must not match.
        let address = address.min(VACANT - 1);
        let place = self.0.root.get().node().map(|mut node| loop {
            let rank = node.rank(address);
            match node.link(rank).node() {
                Some(child) => node = child,
                None => break (node, rank + usize::from(node.start(rank) <= address)),
            }
        });
        Cursor { place, tree: PhantomData }
    }
}

#[inline]
fn entry(leaf: NodeRef, rank: usize) -> Option<(Range<usize>, Item)> {
    Some((leaf.start(rank)..leaf.end(rank), leaf.link(rank).item()?))
}

/// The leaf after `node`.
fn next_leaf(mut node: NodeRef) -> Option<NodeRef> {
    let mut next = loop {
        let (parent, rank) = node.place()?;
        match parent.child(rank + 1) {
            Some(sibling) => break sibling,
            None => node = parent,
        }
    };
    while let Some(child) = next.child(0) {
        next = child;
    }
    Some(next)
}

impl Cursor<'_> {
    /// The entry before this place.
    #[inline]
    pub(super) fn previous(&self) -> Option<(Range<usize>, Item)> {
        let (leaf, rank) = self.place?;
        entry(leaf, rank.checked_sub(1)?)
    }

    /// Steps over the entry after this place.
    #[inline]
    pub(super) fn advance(&mut self) -> Option<(Range<usize>, Item)> {
        let (mut leaf, mut rank) = self.place?;
        if rank == leaf.len() {
            (leaf, rank) = (next_leaf(leaf)?, 0);
        }
        self.place = Some((leaf, rank + 1));
        entry(leaf, rank)
    }
}

impl<P: Platform> Writer<'_, P> {
    /// As [`Reader::seek`].
    #[inline]
    pub(super) fn seek(&self, address: usize) -> Cursor<'_> {
        match self.memo.get() {
            Some((known, cursor)) if known == address => cursor,
            _ => {
                let cursor = Reader(self.tree).seek(address);
                self.memo.set(Some((address, cursor)));
                cursor
            }
        }
    }

    /// The leaf and rank of [`seek`](Self::seek), for a caller that changes them.
    #[inline]
    fn open(&mut self, address: usize) -> (NodeRef, usize) {
        let place = self.seek(address).place;
        self.memo.set(None);
        place.expect("the tree has a root")
    }

    /// Adds a free range, for whose start [`reserve`](Self::reserve) has made room.
    #[inline]
    pub(super) fn insert(&mut self, range: Range<usize>, item: Item) {
        let (leaf, rank) = self.open(range.start);
        leaf.insert(rank, range.start, Length::of(&range), Link::to_item(item));
        leaf.refresh_after_insert(rank);
    }

    /// Records the new range of the item that was at `address`. It must stay between its neighbours.
    pub(super) fn resize(&mut self, address: usize, range: Range<usize>) {
        let (leaf, rank) = self.open(address);
        leaf.set_range(rank - 1, &range);
        leaf.refresh();
    }

    /// Removes the entry at `address`. It allocates nothing.
    #[inline]
    pub(super) fn remove(&mut self, address: usize) {
        let (leaf, rank) = self.open(address);
        leaf.remove(rank - 1);
        leaf.refresh_after_removal(rank - 1);
        self.refill(leaf);
    }
}

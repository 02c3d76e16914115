// SPDX-License-Identifier: MIT OR Apache-2.0

//! A B+tree of disjoint ranges, with one writer and lockless readers.
//!
//! Each entry of a node holds the span of what is below it: first start, last end and longest gap.
//! Entries are unsorted and stay in their slots; the writer alone knows their order. Adding,
//! removing or resizing a range therefore changes the outcome of a lookup only for addresses in
//! that range or in no range, and needs no copy of any node.
//!
//! Only rebalancing moves other entries. It opens the new route before it closes the old one, and
//! counts each step in [`Moves`]. A reader that misses tries again if the count has changed, and
//! so never depends on the writer to make progress.

mod balance;
mod gaps;
mod node;
mod order;

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Range;

use super::heap::Heap;
use crate::arch::atomic::const_fn;
use crate::sync::{Rcu, RcuGuard};
use crate::Platform;
pub(super) use balance::Moves;
use node::{AtomicLink, Link, NodeRef, Span, VACANT};
pub(super) use node::{Item, GRAIN};

/// Every leaf is at the same depth, and only the root may be empty.
pub(super) struct Tree {
    root: AtomicLink,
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
    moves: &'a Moves,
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

    /// A guess at the item that covers `address`. It is right if no writer changes that item and
    /// [`Moves`] stands still. A `QUICK` guess may also be wrong while a neighbour comes or goes.
    /// Right or wrong, the item was in the tree during the section.
    ///
    /// # Safety
    ///
    /// The section is of the domain that the tree's writers use.
    #[inline]
    pub(super) unsafe fn guess<P: Platform, const QUICK: bool>(
        &self,
        address: usize,
        _section: &RcuGuard<'_, P>,
    ) -> Option<Item> {
        let mut link = self.root.get();
        while let Some(node) = link.node() {
            let slot = if QUICK { node.search_sorted(address) } else { node.search(address) };
            link = node.link(slot).get();
        }
        link.item()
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
        moves: &'a Moves,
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
                self.root.set(node.parent.get().map_or(Link::NULL, |(parent, _)| parent.as_link()));
                // SAFETY: the node has left its parent, and `&mut self` excludes all readers.
                unsafe { rcu.deallocate(node.as_ptr()) };
                continue;
            }
            let link = node.link(node.slot(0)).get();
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
            let slot = node.search_sorted(address);
            let (rank, child) = if node.start(slot) <= address {
                (node.order.get().rank(slot) + 1, node.link(slot).get().node())
            } else {
                (0, node.child(0))
            };
            match child {
                Some(child) => node = child,
                None => break (node, rank),
            }
        });
        Cursor { place, tree: PhantomData }
    }
}

#[inline]
fn entry(leaf: NodeRef, rank: usize) -> Option<(Range<usize>, Item)> {
    let slot = leaf.slot(rank);
    let Span { start, end, .. } = leaf.span(slot);
    Some((start..end, leaf.link(slot).get().item()?))
}

/// The leaf after `node`.
fn next_leaf(mut node: NodeRef) -> Option<NodeRef> {
    let mut next = loop {
        let (parent, slot) = node.parent.get()?;
        match parent.child(parent.order.get().rank(slot) + 1) {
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
        // A reader may misjudge a node whose keys it reads on either side of several changes.
        self.moves.step();
        place.expect("the tree has a root")
    }

    /// Adds a free range, for whose start [`reserve`](Self::reserve) has made room.
    #[inline]
    pub(super) fn insert(&mut self, range: Range<usize>, item: Item) {
        let (leaf, rank) = self.open(range.start);
        let slot = leaf.adopt(rank, Link::to_item(item));
        leaf.set_span(slot, Span { start: range.start, end: range.end, gap: 0 });
        leaf.refresh();
    }

    /// Changes the range of the entry at `address`. It must stay between its neighbours.
    pub(super) fn resize(&mut self, address: usize, range: Range<usize>) {
        let (leaf, rank) = self.open(address);
        leaf.set_span(leaf.slot(rank - 1), Span { start: range.start, end: range.end, gap: 0 });
        leaf.refresh();
    }

    /// Removes the entry at `address`. It allocates nothing.
    #[inline]
    pub(super) fn remove(&mut self, address: usize) {
        let (leaf, rank) = self.open(address);
        leaf.remove(rank - 1);
        leaf.refresh();
        self.refill(leaf);
    }
}

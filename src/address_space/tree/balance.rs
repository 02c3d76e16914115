// SPDX-License-Identifier: MIT OR Apache-2.0

//! Moving entries between nodes while readers look for them.

use core::mem::ManuallyDrop;

use super::node::{NodeRef, FANOUT, VACANT};
use super::Writer;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, fence, AtomicUsize};
use crate::sync::{NoMemory, Rcu};
use crate::Platform;

/// A node other than the root has more entries than this.
const SPARSE: usize = FANOUT / 4;

/// Making room leaves both nodes with this many free slots, so that it is not soon needed again.
const ROOM: usize = 2;

/// Counts the steps of rebalancing. A lookup is right whichever stores of one step it sees, as long
/// as it sees all of those before.
pub(in crate::address_space) struct Moves(AtomicUsize);

impl Moves {
    const_fn! {
        pub(in crate::address_space) const fn new() -> Self {
            Self(AtomicUsize::new(0))
        }
    }

    /// Repeats `lookup` until it succeeds, or fails within one step.
    pub(in crate::address_space) fn retry<R>(&self, lookup: impl Fn() -> Option<R>) -> Option<R> {
        loop {
            // Acquire: pairs with the releasing store in `step`.
            let before = self.0.load(Acquire);
            if let Some(found) = lookup() {
                return Some(found);
            }
            // Pairs with the fence in `step`: whoever saw a store of a later step sees its count.
            fence(Acquire);
            if self.0.load(Relaxed) == before {
                return None;
            }
        }
    }

    pub(super) fn step(&self) {
        // Release: pairs with the acquiring load in `retry`.
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Release);
        // Pairs with the fence in `retry`.
        fence(Release);
    }
}

/// A new node from this domain, which is freed if an error or a panic comes before it is linked.
struct Unlinked<'a, P: Platform>(NodeRef, &'a Rcu<P>);

impl<P: Platform> Drop for Unlinked<'_, P> {
    fn drop(&mut self) {
        // SAFETY: nothing links to the node.
        unsafe { self.1.deallocate(self.0.as_ptr()) }
    }
}

/// Two neighbours under one parent.
#[derive(Clone, Copy)]
struct Pair {
    parent: NodeRef,
    left: NodeRef,
    right: NodeRef,
    right_rank: usize,
}

impl Pair {
    fn at(parent: NodeRef, right_rank: usize) -> Option<Self> {
        let left = parent.child(right_rank.checked_sub(1)?)?;
        Some(Self { parent, left, right: parent.child(right_rank)?, right_rank })
    }

    /// `node` with its emptier neighbour.
    fn around(node: NodeRef) -> Option<Self> {
        let (parent, slot) = node.parent.get()?;
        let rank = parent.order.get().rank(slot);
        [rank, rank + 1].into_iter().filter_map(|at| Self::at(parent, at)).min_by_key(Self::len)
    }

    fn len(&self) -> usize {
        self.left.len() + self.right.len()
    }

    /// Moves entries until `keep` are on the left. A right node that gives up all of its entries
    /// leaves the parent, and keeps them for the readers that are in it.
    fn divide(self, keep: usize, moves: &Moves) {
        let Self { parent, left, right, right_rank } = self;
        let (had, total) = (left.len(), self.len());
        let copy = |from: NodeRef, rank: usize, to: NodeRef, to_rank: usize| {
            let slot = from.slot(rank);
            to.set_span(to.adopt(to_rank, from.link(slot).get()), from.span(slot));
        };

        // The copies lie outside what the parent sends to their node, so no reader needs them yet.
        (keep..had).for_each(|rank| copy(left, rank, right, rank - keep));
        (had..keep).for_each(|rank| copy(right, rank - had, left, rank));
        moves.step();

        // One store sends readers to the copies.
        let right_slot = parent.slot(right_rank);
        let first = (keep < total).then(|| right.slot(keep.saturating_sub(had)));
        parent.set_start(right_slot, first.map_or(VACANT, |slot| right.start(slot)));
        moves.step();

        if keep == total {
            parent.remove(right_rank);
        } else {
            (keep..had).for_each(|_| left.remove(keep));
            (had..keep).for_each(|_| right.remove(0));
            parent.set_span(right_slot, right.summary());
        }
        parent.set_span(parent.slot(right_rank - 1), left.summary());
    }
}

impl<P: Platform> Writer<'_, P> {
    /// Makes room for an entry in the leaf of `address`. Whether or not it succeeds, the tree holds
    /// the same entries.
    #[inline]
    pub(in crate::address_space) fn reserve(&mut self, address: usize) -> Result<(), NoMemory> {
        loop {
            match self.seek(address).place {
                Some((leaf, _)) if leaf.len() < FANOUT => return Ok(()),
                place => self.relieve(place.map(|(leaf, _)| leaf))?,
            }
        }
    }

    /// Makes room in `leaf`, or else in the ancestor that is in the way.
    #[cold]
    fn relieve(&mut self, leaf: Option<NodeRef>) -> Result<(), NoMemory> {
        self.memo.set(None);
        let Some(mut node) = leaf else {
            self.tree.root.set(NodeRef::allocate(&mut self.heap)?.as_link());
            return Ok(());
        };
        let pair = loop {
            // Sharing with a neighbour keeps nodes full when ranges arrive in order.
            if let Some(pair) = Pair::around(node).filter(|pair| pair.len() <= 2 * (FANOUT - ROOM))
            {
                break pair;
            }
            match node.parent.get() {
                Some((parent, _)) if parent.len() == FANOUT => node = parent,
                _ => break self.add_neighbour(node)?,
            }
        };
        pair.divide(pair.len() / 2, self.moves);
        Ok(())
    }

    /// Puts an empty node after `left`, under a new root if need be.
    fn add_neighbour(&mut self, left: NodeRef) -> Result<Pair, NoMemory> {
        let right = Unlinked(NodeRef::allocate(&mut self.heap)?, self.heap.rcu);
        let (parent, slot) = match left.parent.get() {
            Some(place) => place,
            None => {
                let root = NodeRef::allocate(&mut self.heap)?;
                let slot = root.adopt(0, left.as_link());
                root.set_span(slot, left.summary());
                self.tree.root.set(root.as_link());
                (root, slot)
            }
        };
        let right = ManuallyDrop::new(right).0;
        let right_rank = parent.order.get().rank(slot) + 1;
        parent.adopt(right_rank, right.as_link());
        Ok(Pair { parent, left, right, right_rank })
    }

    /// Restores the least number of entries in `node`, which has just lost one.
    #[inline]
    pub(super) fn refill(&mut self, node: NodeRef) {
        if node.len() <= SPARSE && node.parent.get().is_some() {
            self.refill_sparse(node);
        }
    }

    #[cold]
    fn refill_sparse(&mut self, mut node: NodeRef) {
        while let Some(pair) = Pair::around(node).filter(|_| node.len() <= SPARSE) {
            if pair.len() > FANOUT - SPARSE {
                return pair.divide(pair.len() / 2, self.moves);
            }
            pair.divide(pair.len(), self.moves);
            self.retire(pair.right);
            node = pair.parent;
            if node.len() == 1 && node.parent.get().is_none() {
                pair.left.parent.set(None);
                self.tree.root.set(pair.left.as_link());
                return self.retire(node);
            }
        }
    }

    fn retire(&mut self, node: NodeRef) {
        // SAFETY: the node has just left the tree, and starts with the head that frees it.
        unsafe { self.heap.discard(node.as_ptr().cast()) };
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Moving entries between nodes while readers look for them.

use core::mem::ManuallyDrop;

use super::keys::{FANOUT, VACANT};
use super::node::{Length, NodeRef};
use super::{Steps, Writer};
use crate::sync::{NoMemory, Rcu};
use crate::Platform;

/// A node other than the root has more entries than this.
const SPARSE: usize = FANOUT / 4;

/// Making room and merging leave a node no more entries than this, so that it does not soon split.
const ROOMY: usize = FANOUT - 2;

/// A node with more entries than this cannot merge even with the smallest neighbour.
const MERGEABLE: usize = ROOMY - (SPARSE + 1);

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

    /// `node` with the neighbour before it, and with the one after.
    fn both(node: NodeRef) -> [Option<Self>; 2] {
        let place = node.place();
        [0, 1].map(|side| place.and_then(|(parent, rank)| Self::at(parent, rank + side)))
    }

    /// `node` with its emptier neighbour.
    fn around(node: NodeRef) -> Option<Self> {
        Self::both(node).into_iter().flatten().min_by_key(Self::len)
    }

    fn len(&self) -> usize {
        self.left.len() + self.right.len()
    }

    /// Moves entries until `keep` are on the left. A right node that gives up all of its entries
    /// leaves the parent, and keeps them for the readers that are in it.
    fn divide(self, keep: usize, moves: &Steps) {
        let Self { parent, left, right, right_rank } = self;
        let (had, total) = (left.len(), self.len());
        let copy = |from: NodeRef, rank: usize, to: NodeRef, to_rank: usize| {
            to.insert(to_rank, from.start(rank), from.length(rank), from.link(rank));
        };

        // The copies lie outside what the parent sends to their node, so no reader needs them yet.
        (keep..had).for_each(|rank| copy(left, rank, right, rank - keep));
        (had..keep).for_each(|rank| copy(right, rank - had, left, rank));

        // One store sends readers to the copies.
        let first = if keep < total { right.start(keep.saturating_sub(had)) } else { VACANT };
        parent.set_start(right_rank, first);

        // Those that went the old way may miss from here on.
        moves.begin();
        if keep == total {
            parent.remove(right_rank);
        } else {
            (keep..had).rev().for_each(|rank| left.remove(rank));
            (had..keep).for_each(|_| right.remove(0));
            right.summarise();
        }
        left.summarise();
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
            if let Some(pair) = Pair::around(node).filter(|pair| pair.len() <= 2 * ROOMY) {
                break pair;
            }
            match node.parent.get() {
                Some(parent) if parent.len() == FANOUT => node = parent,
                _ => break self.add_neighbour(node)?,
            }
        };
        pair.divide(pair.len() / 2, self.moves);
        Ok(())
    }

    /// Puts an empty node after `left`, under a new root if need be.
    fn add_neighbour(&mut self, left: NodeRef) -> Result<Pair, NoMemory> {
        let right = Unlinked(NodeRef::allocate(&mut self.heap)?, self.heap.rcu);
        let (parent, rank) = match left.place() {
            Some(place) => place,
            None => {
                let root = NodeRef::allocate(&mut self.heap)?;
                root.insert(0, left.start(0), Length::NONE, left.as_link());
                self.tree.root.set(root.as_link());
                (root, 0)
            }
        };
        let right = ManuallyDrop::new(right).0;
        parent.insert(rank + 1, VACANT, Length::NONE, right.as_link());
        Ok(Pair { parent, left, right, right_rank: rank + 1 })
    }

    /// Merges or refills `node`, which has just lost an entry, if it has too few.
    #[inline]
    pub(super) fn refill(&mut self, node: NodeRef) {
        if node.len() <= MERGEABLE && node.parent.get().is_some() {
            self.refill_sparse(node);
        }
    }

    #[cold]
    fn refill_sparse(&mut self, mut node: NodeRef) {
        while let Some(mut pair) = Pair::around(node).filter(|_| node.len() <= MERGEABLE) {
            if pair.len() > ROOMY {
                match Pair::both(node) {
                    // Three nodes become two: the first is filled, and the others merge.
                    [Some(lower), Some(upper)] if lower.len() + upper.right.len() <= 2 * ROOMY => {
                        lower.divide(ROOMY, self.moves);
                        pair = upper;
                    }
                    _ if node.len() <= SPARSE => return pair.divide(pair.len() / 2, self.moves),
                    _ => return,
                }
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
        // SAFETY: the node has just left the tree, and readers do not use its summary.
        unsafe { self.heap.discard(node.as_ptr()) };
    }
}

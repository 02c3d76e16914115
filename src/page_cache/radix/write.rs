// SPDX-License-Identifier: MIT OR Apache-2.0

//! Changes to a [`Tree`], under its lock. None allocates or frees: new nodes come from a [`Spare`],
//! and old ones go to a [`Retired`].

use core::ptr::{self, NonNull};

use super::{child, covers, digit, Epoch, Node, State, Tree, BITS, LEVELS, NODE};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::smp_store_release;
use crate::platform::Platform;
use crate::sync::{NoMemory, Rcu, Retired, SpinGuard, Waiting};

/// Nodes that were allocated before the lock was taken. Dropping it frees the unused ones.
pub(crate) struct Spare<P: Platform> {
    rcu: &'static Rcu<P>,
    /// Invariant: `len` private, empty nodes from `rcu`, chained through their first slot.
    top: *mut Node,
    len: usize,
}

impl<P: Platform> Spare<P> {
    #[inline]
    pub(crate) fn new(rcu: &'static Rcu<P>) -> Self {
        Self { rcu, top: ptr::null_mut(), len: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn fill_to(&mut self, len: usize, waiting: Waiting) -> Result<(), NoMemory> {
        while self.len < len {
            let node = self.rcu.allocate(waiting, Node::new)?;
            // SAFETY: the node is fresh.
            unsafe { node.as_ref() }.slots[0].store(self.top.cast(), Relaxed);
            (self.top, self.len) = (node.as_ptr(), self.len + 1);
        }
        Ok(())
    }

    fn take(&mut self) -> NonNull<Node> {
        let node = NonNull::new(self.top).expect("the nodes were counted");
        // SAFETY: the invariant.
        let link = &unsafe { node.as_ref() }.slots[0];
        (self.top, self.len) = (link.load(Relaxed).cast(), self.len - 1);
        link.store(ptr::null_mut(), Relaxed);
        node
    }
}

impl<P: Platform> Drop for Spare<P> {
    #[inline]
    fn drop(&mut self) {
        while self.len != 0 {
            // SAFETY: the invariant.
            unsafe { self.rcu.deallocate(self.take()) };
        }
    }
}

/// The slots that an item fills.
#[derive(Clone, Copy)]
struct Span {
    level: u32,
    first: usize,
    len: usize,
}

impl Span {
    #[inline]
    fn of(index: usize, order: u32) -> Self {
        let level = order / BITS;
        Self { level, first: digit(index, level), len: 1 << (order % BITS) }
    }

    #[inline]
    fn one(index: usize, level: u32) -> Self {
        Self::of(index, level * BITS)
    }

    #[inline]
    fn mask(self) -> u64 {
        ((1 << self.len) - 1) << self.first
    }
}

/// An empty slot of a leaf.
pub(crate) struct Vacancy(NonNull<Node>, Span);

/// The lowest level of a root that covers `index`.
#[inline]
fn level_for(index: usize) -> u32 {
    (index | 1).ilog2() / BITS
}

/// The nodes that lead to an item, by level.
type Path = [Option<NonNull<Node>>; LEVELS];

/// Holds a tree's lock. Each `index` is aligned to its `order`.
pub(crate) struct Writer<'a, T: 'static, P: Platform> {
    pub(super) tree: &'a Tree<T, P>,
    pub(super) state: SpinGuard<'a, State, P>,
}

impl<T, P: Platform> Writer<'_, T, P> {
    /// `node` is in the tree, or was when this writer last looked, or comes from a `Spare`.
    #[inline]
    fn node(&self, node: NonNull<Node>) -> &Node {
        // SAFETY: such a node is freed only through a `Retired` that is queued after we unlock.
        unsafe { node.as_ref() }
    }

    /// How many indices the items cover.
    pub(crate) fn covered(&self) -> usize {
        self.state.covered
    }

    /// The item that covers `index`.
    pub(crate) fn get(&self, index: usize) -> Option<&'static T> {
        // SAFETY: we have the lock.
        unsafe { self.tree.descend(index) }.map(|found| found.item)
    }

    /// The first item that covers an index from `first` to `last`, and the first such index.
    #[inline]
    pub(crate) fn first_in(&self, range: (usize, usize)) -> Option<(usize, &'static T)> {
        self.first_among(range, |node| node.present.get())
    }

    /// Starts a walk over the marks that there are now.
    pub(crate) fn begin_walk(&mut self) -> Epoch {
        self.state.epoch.advance()
    }

    /// As [`first_in`](Self::first_in), among the items that the `walk` is over.
    pub(crate) fn first_marked(
        &self,
        range: (usize, usize),
        walk: Epoch,
    ) -> Option<(usize, &'static T)> {
        self.first_among(range, |node| node.marks.as_of(walk))
    }

    #[inline]
    fn first_among(
        &self,
        (first, last): (usize, usize),
        mask: impl Fn(&Node) -> u64,
    ) -> Option<(usize, &'static T)> {
        // SAFETY: we have the lock.
        unsafe { self.tree.seek(first, last, mask) }.map(|(index, found)| (index, found.item))
    }

    /// How many nodes an insert needs, or `None` if an item is in its way.
    #[inline]
    pub(crate) fn nodes_for(&self, index: usize, order: u32) -> Option<usize> {
        let span = Span::of(index, order);
        let top = span.level.max(level_for(index));
        let Some((mut node, mut level)) = self.tree.root() else {
            return Some((top - span.level + 1) as usize);
        };
        if top > level {
            // The old tree ends up under the first slot of the new root, where only 0 could go.
            return (index != 0).then_some(((top - level) + (top - span.level)) as usize);
        }
        while level > span.level {
            let entry = self.node(node).slots[digit(index, level)].load(Relaxed);
            match child(entry) {
                Some(below) => (node, level) = (below, level - 1),
                None => return entry.is_null().then_some((level - span.level) as usize),
            }
        }
        (self.node(node).present.get() & span.mask() == 0).then_some(0)
    }

    /// The usual case of an insert: the slot for an item of order 0, if it is there and vacant.
    #[inline]
    pub(crate) fn vacancy(&self, index: usize) -> Option<Vacancy> {
        let (leaf, span) = (self.leaf(index)?, Span::one(index, 0));
        (self.node(leaf).present.get() & span.mask() == 0).then_some(Vacancy(leaf, span))
    }

    /// Publishes `item`, unmarked, in what [`vacancy`](Self::vacancy) has just found.
    #[inline]
    pub(crate) fn occupy(&mut self, Vacancy(leaf, span): Vacancy, item: &'static T) {
        self.fill(leaf, span, ptr::from_ref(item).cast_mut().cast());
        self.state.covered += 1;
    }

    /// Publishes `item`, unmarked. `spare` is of the tree's domain, and has the nodes that
    /// [`nodes_for`](Self::nodes_for) asked for during this hold of the lock.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        index: usize,
        order: u32,
        item: &'static T,
        spare: &mut Spare<P>,
    ) {
        let span = Span::of(index, order);
        let (mut node, mut level) = self.grow(span.level.max(level_for(index)), spare);
        while level > span.level {
            let entry = self.node(node).slots[digit(index, level)].load(Relaxed);
            node = child(entry).unwrap_or_else(|| {
                let below = spare.take();
                self.fill(node, Span::one(index, level), tagged(below));
                below
            });
            level -= 1;
        }
        self.fill(node, span, ptr::from_ref(item).cast_mut().cast());
        self.state.covered += 1 << order;
    }

    /// The root, raised to at least level `top`.
    #[inline]
    fn grow(&self, top: u32, spare: &mut Spare<P>) -> (NonNull<Node>, u32) {
        let (mut root, mut level) = match self.tree.root() {
            Some((root, level)) if level >= top => return (root, level),
            Some(low) => low,
            None => (spare.take(), top),
        };
        while level < top {
            let above = spare.take();
            self.fill(above, Span::one(0, 0), tagged(root));
            // The mark stands for older ones, so every walk must follow it.
            self.node(above).marks.set(self.node(root).marks.any().into(), Epoch::default());
            (root, level) = (above, level + 1);
        }
        self.set_root(root.as_ptr(), level);
        (root, level)
    }

    fn set_root(&self, root: *mut Node, level: u32) {
        // Release: pairs with the acquire in `Tree::root`.
        smp_store_release(&self.tree.root, root.wrapping_byte_add(level as usize));
    }

    /// Stores `entry`, which may be null, in the slots of `span`.
    #[inline]
    fn fill(&self, node: NonNull<Node>, span: Span, entry: *mut ()) {
        let node = self.node(node);
        for slot in &node.slots[span.first..span.first + span.len] {
            // Release: pairs with the acquires in `Node::read` and `Found::is_current`.
            smp_store_release(slot, entry);
        }
        node.present.set(with(node.present.get(), span.mask(), !entry.is_null()));
    }

    /// Calls `step` on the node that holds the item at `index` with its span, and then on each node
    /// above with the slot that leads down, for as long as it returns `true`.
    #[inline]
    fn climb(&self, index: usize, order: u32, mut step: impl FnMut(NonNull<Node>, Span) -> bool) {
        let mut path: Path = [None; LEVELS];
        let mut next = self.tree.root().filter(|&(_, level)| covers(level, index));
        while let Some((node, level)) = next {
            path[level as usize] = Some(node);
            let entry = self.node(node).slots[digit(index, level)].load(Relaxed);
            next = child(entry).map(|below| (below, level - 1));
        }
        let mut span = Span::of(index, order);
        let mut node = path[span.level as usize].expect("the item is in the tree");
        while step(node, span) {
            let Some(&Some(above)) = path.get(span.level as usize + 1) else { return };
            (node, span) = (above, Span::one(index, span.level + 1));
        }
    }

    /// Puts `item` in the place of the one at `index`, whose mark it keeps.
    pub(crate) fn replace(&mut self, index: usize, order: u32, item: &'static T) {
        self.climb(index, order, |node, span| {
            self.fill(node, span, ptr::from_ref(item).cast_mut().cast());
            false
        });
    }

    /// Marks or unmarks the item at `index`.
    pub(crate) fn mark(&mut self, index: usize, order: u32, mut marked: bool) {
        self.climb(index, order, |node, span| {
            let (marks, before) = (&self.node(node).marks, self.node(node).marks.any());
            if marked {
                marks.set(span.mask(), self.state.epoch);
            } else {
                marks.clear(span.mask());
            }
            marked = marks.any();
            marked != before
        });
    }

    /// Removes the item at `index`, and the nodes that this leaves needless. `retired` must go to
    /// the tree's domain, after the lock is released.
    #[inline]
    pub(crate) fn remove(&mut self, index: usize, order: u32, retired: &mut Retired) {
        self.state.covered -= 1 << order;
        // The usual case: nothing above the leaf changes.
        let span = Span::one(index, 0);
        let stays =
            |here: &Node| here.present.get() != span.mask() && !here.marks.any_of(span.mask());
        match self.leaf(index).filter(|&leaf| order == 0 && stays(self.node(leaf))) {
            Some(leaf) => self.fill(leaf, span, ptr::null_mut()),
            None => self.prune(index, order, retired),
        }
    }

    /// The node at the lowest level that leads to `index`.
    #[inline]
    fn leaf(&self, index: usize) -> Option<NonNull<Node>> {
        let (root, top) = self.tree.root().filter(|&(_, level)| covers(level, index))?;
        let below = |node, level| child(self.node(node).slots[digit(index, level)].load(Relaxed));
        (1..top + 1).rev().try_fold(root, below)
    }

    #[inline(never)]
    fn prune(&mut self, index: usize, order: u32, retired: &mut Retired) {
        let mut emptied = true;
        self.climb(index, order, |node, span| {
            let here = self.node(node);
            if emptied {
                self.fill(node, span, ptr::null_mut());
            }
            let was_marked = here.marks.any();
            here.marks.clear(span.mask());
            emptied = here.present.get() == 0;
            if emptied {
                // SAFETY: the next step, or the code below, unlinks it before we unlock.
                unsafe { retired.push(node.cast()) };
            }
            emptied || (was_marked && !here.marks.any())
        });
        if emptied {
            self.set_root(ptr::null_mut(), 0);
        } else {
            self.shrink(retired);
        }
    }

    /// Drops roots that hold nothing but a node in their first slot.
    #[inline]
    fn shrink(&self, retired: &mut Retired) {
        while let Some((root, level)) = self.tree.root() {
            let only = (self.node(root).present.get() == 1).then(|| &self.node(root).slots[0]);
            let Some(below) = only.and_then(|slot| child(slot.load(Relaxed))) else { return };
            self.set_root(below.as_ptr(), level - 1);
            // SAFETY: the tree no longer leads to it.
            unsafe { retired.push(root.cast()) };
        }
    }
}

#[inline]
fn tagged(node: NonNull<Node>) -> *mut () {
    node.as_ptr().cast::<()>().wrapping_byte_add(NODE)
}

/// `bits`, with those of `mask` set or cleared.
#[inline]
fn with(bits: u64, mask: u64, set: bool) -> u64 {
    if set {
        bits | mask
    } else {
        bits & !mask
    }
}

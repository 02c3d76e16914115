// SPDX-License-Identifier: MIT OR Apache-2.0

//! A node whose entries stay in their slots, so that changing one never hides another.

use core::cell::Cell;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use core::{array, cmp};

use super::order::Order;
use crate::address_space::heap::Heap;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{AtomicPtr, AtomicUsize, MODELLED};
use crate::sync::{Line, NoMemory, RcuHead};
use crate::Platform;

/// The most entries in a node. Models get few, so that a small map has several levels.
pub(super) const FANOUT: usize = if MODELLED { 6 } else { 16 };

/// The quick search picks a group of this many keys, and then one key of the group.
const GROUP: usize = FANOUT.isqrt();

const _: () = assert!(FANOUT % GROUP == 0 && FANOUT % 2 == 0 && FANOUT <= GRAIN);

/// Every start is a multiple of this, which leaves the low bits of a key for its slot's number.
pub(in crate::address_space) const GRAIN: usize = 16;

const LOW_BITS: usize = GRAIN - 1;

/// The start of a free slot. No range can start there, since its end would wrap.
pub(super) const VACANT: usize = !LOW_BITS;

/// Marks a link to an item.
const ITEM: usize = 1;

/// What the tree maps a range to. It is aligned to two bytes or more, and never read here.
pub(in crate::address_space) type Item = NonNull<()>;

/// Null, a node or an item.
#[derive(Clone, Copy)]
pub(super) struct Link(*mut ());

/// A link that lockless readers follow.
pub(super) struct AtomicLink(AtomicPtr<()>);

/// What an entry covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) end: usize,
    /// The longest free range between `start` and `end`.
    pub(super) gap: usize,
}

/// Lockless readers use `sorted`, `links` and `keys`. The rest belongs to the space's lock, and is on
/// other cache lines, so that keeping the gaps up to date disturbs no reader.
#[repr(C)]
pub(super) struct Node {
    rcu: RcuHead,
    /// The parent, and this node's slot in it.
    pub(super) parent: Cell<Option<(NodeRef, usize)>>,
    pub(super) order: Cell<Order>,
    /// A copy of `keys` in address order, which is torn while an entry comes or goes.
    sorted: Line<[AtomicUsize; FANOUT]>,
    links: [AtomicLink; FANOUT],
    keys: [AtomicUsize; FANOUT],
    ends_and_gaps: [Cell<(usize, usize)>; FANOUT],
}

/// A live node. The tree makes one only for a holder of the space's lock or inside a read section,
/// and keeps none to a node that it has retired.
#[derive(Clone, Copy)]
pub(super) struct NodeRef(NonNull<Node>);

impl Link {
    pub(super) const NULL: Self = Self(ptr::null_mut());

    #[inline]
    pub(super) fn to_item(item: Item) -> Self {
        Self(item.as_ptr().map_addr(|address| address | ITEM))
    }

    #[inline]
    pub(super) fn node(self) -> Option<NodeRef> {
        NonNull::new(self.0.cast()).filter(|_| self.0.addr() & ITEM == 0).map(NodeRef)
    }

    /// The item of a link that is not to a node.
    #[inline]
    pub(super) fn item(self) -> Option<Item> {
        NonNull::new(self.0.map_addr(|address| address & !ITEM))
    }
}

impl AtomicLink {
    crate::arch::atomic::const_fn! {
        pub(super) const fn null() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    pub(super) fn get(&self) -> Link {
        // Acquire: pairs with the release in `set`.
        Link(self.0.load(Acquire))
    }

    #[inline]
    pub(super) fn set(&self, link: Link) {
        // Release: pairs with the acquire in `get`, and publishes what the link leads to.
        self.0.store(link.0, Release);
    }
}

#[inline]
fn key(start: usize, slot: usize) -> usize {
    start | (LOW_BITS - slot)
}

#[inline]
fn slot_in(key: usize) -> usize {
    !key & LOW_BITS
}

/// Starts to fetch a link's cache line for reading.
#[inline(always)]
fn prefetch(link: &AtomicLink) {
    // A model would try every value that the load can read.
    if !MODELLED {
        link.0.load(Relaxed);
    }
}

impl Node {
    fn new() -> Self {
        let vacant = |slot| AtomicUsize::new(key(VACANT, slot));
        Self {
            rcu: RcuHead::first_in::<Self>(),
            parent: Cell::new(None),
            order: Cell::new(Order::EMPTY),
            sorted: Line(array::from_fn(vacant)),
            links: array::from_fn(|_| AtomicLink::null()),
            keys: array::from_fn(vacant),
            ends_and_gaps: [const { Cell::new((0, 0)) }; FANOUT],
        }
    }

    /// The slot with the highest start at or below `address`; any slot if there is none.
    ///
    /// A key's distance below the address ends in its slot's number, and a key above the address
    /// wraps to a greater distance than any other. So the search is a minimum, with no branch.
    #[inline(always)]
    pub(super) fn search(&self, address: usize) -> usize {
        let distance = |at: usize| (address | LOW_BITS).wrapping_sub(self.key(at));
        // Two chains of comparisons run side by side.
        let (mut even, mut odd) = (distance(0), distance(1));
        for pair in 1..FANOUT / 2 {
            even = cmp::min(even, distance(2 * pair));
            odd = cmp::min(odd, distance(2 * pair + 1));
        }
        cmp::min(even, odd) & LOW_BITS
    }

    /// As [`search`](Self::search), in a third of the instructions. While the writer changes this
    /// node it may give any slot.
    #[inline(always)]
    pub(super) fn search_sorted(&self, address: usize) -> usize {
        // The links then arrive together with the keys.
        prefetch(&self.links[0]);
        prefetch(&self.links[FANOUT / 2]);
        let reached = |at: usize| usize::from(self.sorted[at].load(Relaxed) <= address | LOW_BITS);
        let group = GROUP * (1..FANOUT / GROUP).map(|at| reached(GROUP * at)).sum::<usize>();
        let rank = group + (1..GROUP).map(|at| reached(group + at)).sum::<usize>();
        slot_in(self.sorted[rank].load(Relaxed))
    }

    /// Brings `sorted` up to date, from `rank` to the end.
    #[inline]
    fn sort_from(&self, rank: usize, end: usize) {
        let order = self.order.get();
        (rank..end).for_each(|at| self.sorted[at].store(self.key(order.slot(at)), Relaxed));
    }

    #[inline(always)]
    fn key(&self, slot: usize) -> usize {
        self.keys[slot].load(Relaxed)
    }

    #[inline]
    pub(super) fn link(&self, slot: usize) -> &AtomicLink {
        &self.links[slot]
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.order.get().len()
    }

    #[inline]
    pub(super) fn slot(&self, rank: usize) -> usize {
        self.order.get().slot(rank)
    }

    /// The node that the entry at `rank` leads to, unless this is a leaf or has no such entry.
    #[inline]
    pub(super) fn child(&self, rank: usize) -> Option<NodeRef> {
        (rank < self.len()).then(|| self.link(self.slot(rank)).get().node())?
    }

    #[inline]
    pub(super) fn start(&self, slot: usize) -> usize {
        self.key(slot) & !LOW_BITS
    }

    #[inline]
    pub(super) fn set_start(&self, slot: usize, start: usize) {
        self.keys[slot].store(key(start, slot), Relaxed);
        self.sorted[self.order.get().rank(slot)].store(key(start, slot), Relaxed);
    }

    #[inline]
    pub(super) fn span(&self, slot: usize) -> Span {
        let (end, gap) = self.ends_and_gaps[slot].get();
        Span { start: self.start(slot), end, gap }
    }

    #[inline]
    pub(super) fn set_span(&self, slot: usize, span: Span) {
        // A needless store would take the line from every reader.
        if self.start(slot) != span.start {
            self.set_start(slot, span.start);
        }
        self.ends_and_gaps[slot].set((span.end, span.gap));
    }

    /// What all the entries cover. There must be one.
    #[inline]
    pub(super) fn summary(&self) -> Span {
        let order = self.order.get();
        (1..order.len()).fold(self.span(order.slot(0)), |all, rank| {
            let next = self.span(order.slot(rank));
            let gap = all.gap.max(next.gap.max(next.start - all.end));
            Span { start: all.start, end: next.end, gap }
        })
    }

    /// Frees the slot at `rank`.
    #[inline]
    pub(super) fn remove(&self, rank: usize) {
        let slot = self.slot(rank);
        self.set_start(slot, VACANT);
        self.link(slot).set(Link::NULL);
        self.order.set(self.order.get().removed(rank));
        self.sort_from(rank, self.len() + 1);
    }
}

impl NodeRef {
    pub(super) fn allocate<P: Platform>(heap: &mut Heap<'_, P>) -> Result<Self, NoMemory> {
        heap.allocate(Node::new).map(Self)
    }

    /// The allocation, which starts with its [`RcuHead`].
    pub(super) fn as_ptr(self) -> NonNull<Node> {
        self.0
    }

    pub(super) fn as_link(self) -> Link {
        Link(self.0.as_ptr().cast())
    }

    /// Gives `link` a slot at `rank`. No reader looks for it there until the slot has a span.
    #[inline]
    pub(super) fn adopt(self, rank: usize, link: Link) -> usize {
        assert!(self.len() < FANOUT, "room is reserved first");
        self.order.set(self.order.get().inserted(rank));
        self.sort_from(rank, self.len());
        let slot = self.slot(rank);
        if let Some(child) = link.node() {
            child.parent.set(Some((self, slot)));
        }
        self.link(slot).set(link);
        slot
    }

    /// Brings the spans above this node up to date.
    #[inline]
    pub(super) fn refresh(mut self) {
        while let Some((parent, slot)) = self.parent.get() {
            let span = self.summary();
            if parent.span(slot) == span {
                break;
            }
            parent.set_span(slot, span);
            self = parent;
        }
    }
}

impl Deref for NodeRef {
    type Target = Node;

    #[inline]
    fn deref(&self) -> &Node {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }
}

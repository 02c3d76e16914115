// SPDX-License-Identifier: MIT OR Apache-2.0

//! A node: five cache lines, of which a lookup reads four and the writer keeps one.

use core::array;
use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};

use super::keys::{Keys, FANOUT};
use super::Steps;
use crate::address_space::heap::{Heap, Words};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{AtomicPtr, MODELLED};
use crate::sync::{Line, NoMemory};
use crate::Platform;

/// Marks a link to a node.
const NODE: usize = 1;

/// What the tree maps a range to: an object that starts with that range's start and end.
pub(in crate::address_space) type Item = NonNull<Words>;

/// Null, a node or an item.
#[derive(Clone, Copy)]
pub(super) struct Link(*mut ());

/// A link that lockless readers follow.
pub(super) struct AtomicLink(AtomicPtr<()>);

/// The length of a range, as a 10-bit number and a shift, or zero if it has no such form. It spares
/// the writer a look at the item, whose cache line the faults have.
#[derive(Clone, Copy)]
pub(super) struct Length(u16);

/// Lockless readers use `keys`, `links` and, after a miss, `steps`. The rest belongs to the space's
/// lock, so keeping it up to date disturbs no reader.
#[repr(C)]
pub(super) struct Node {
    /// The last end below this node, and the longest gap before that. The root does not keep them.
    pub(super) summary: Words,
    pub(super) parent: Cell<Option<NodeRef>>,
    steps: Steps,
    /// This node's slot in its parent.
    own_slot: Cell<u8>,
    len: Cell<u8>,
    /// By slot, in a leaf.
    lengths: [Cell<Length>; FANOUT],
    keys: Line<Keys>,
    /// By slot.
    links: [AtomicLink; FANOUT],
}

/// A live node. The tree makes one only for a holder of the space's lock or inside a read section,
/// and keeps none to a node that it has retired.
#[derive(Clone, Copy)]
pub(super) struct NodeRef(NonNull<Node>);

impl Link {
    pub(super) const NULL: Self = Self(ptr::null_mut());

    #[inline]
    pub(super) fn to_item(item: Item) -> Self {
        Self(item.as_ptr().cast())
    }

    #[inline]
    pub(super) fn node(self) -> Option<NodeRef> {
        // SAFETY: only `as_link` sets the mark, on the address of a node.
        let node = || unsafe { NonNull::new_unchecked(self.0.byte_sub(NODE).cast()) };
        (self.0.addr() & NODE != 0).then(node).map(NodeRef)
    }

    /// The item of a link that is not to a node.
    #[inline]
    pub(super) fn item(self) -> Option<Item> {
        NonNull::new(self.0.cast())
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

impl Length {
    /// For an entry that leads to a node.
    pub(super) const NONE: Self = Self(0);

    #[inline]
    pub(super) fn of(range: &Range<usize>) -> Self {
        let len = range.end - range.start;
        let shift = len.trailing_zeros();
        Self(if len >> shift < 1 << 10 { (len >> shift << 6) as u16 | shift as u16 } else { 0 })
    }

    #[inline]
    fn get(self) -> Option<usize> {
        (self.0 != 0).then(|| usize::from(self.0 >> 6) << (self.0 & 63))
    }
}

impl Node {
    fn new() -> Self {
        Self {
            summary: Words::new(),
            parent: Cell::new(None),
            steps: Steps::new(),
            own_slot: Cell::new(0),
            len: Cell::new(0),
            lengths: [const { Cell::new(Length::NONE) }; FANOUT],
            keys: Line(Keys::new()),
            links: array::from_fn(|_| AtomicLink::null()),
        }
    }

    /// Starts to fetch the links, which then arrive together with the keys.
    #[inline(always)]
    fn prefetch_links(&self) {
        // A model would try every value that the loads can read.
        if !MODELLED {
            self.links[0].0.load(Relaxed);
            self.links[FANOUT / 2].0.load(Relaxed);
        }
    }

    /// The rank of the highest start at or below `address`, or else 0.
    #[inline(always)]
    pub(super) fn rank(&self, address: usize) -> usize {
        self.prefetch_links();
        self.keys.rank(address)
    }

    /// The slot of that start. While the writer changes this node it may give any.
    #[inline(always)]
    pub(super) fn find(&self, address: usize) -> usize {
        self.prefetch_links();
        self.keys.find(address).slot()
    }

    /// As [`find`](Self::find), whatever the writer does to the other entries.
    pub(super) fn scan(&self, address: usize) -> usize {
        self.steps.retry(|| self.keys.scan(address), |_| false).slot()
    }

    #[inline(always)]
    fn slot(&self, rank: usize) -> usize {
        self.keys.get(rank).slot()
    }

    #[inline(always)]
    pub(super) fn link_in(&self, slot: usize) -> Link {
        self.links[slot].get()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.get().into()
    }

    #[inline(always)]
    pub(super) fn link(&self, rank: usize) -> Link {
        self.link_in(self.slot(rank))
    }

    /// The node that the entry at `rank` leads to, unless this is a leaf or has no such entry.
    #[inline]
    pub(super) fn child(&self, rank: usize) -> Option<NodeRef> {
        (rank < self.len()).then(|| self.link(rank).node())?
    }

    /// The parent, and this node's rank in it.
    pub(super) fn place(&self) -> Option<(NodeRef, usize)> {
        let (parent, slot) = (self.parent.get()?, self.own_slot.get().into());
        Some((parent, (0..FANOUT).find(|&rank| parent.slot(rank) == slot)?))
    }

    #[inline]
    pub(super) fn start(&self, rank: usize) -> usize {
        self.keys.get(rank).start()
    }

    #[inline]
    pub(super) fn length(&self, rank: usize) -> Length {
        self.lengths[self.slot(rank)].get()
    }

    /// The last end under the entry at `rank`, and the longest gap before that.
    #[inline]
    pub(super) fn end_and_gap(&self, rank: usize) -> (usize, usize) {
        if let Some(len) = self.length(rank).get() {
            return (self.start(rank) + len, 0);
        }
        let link = self.link(rank);
        link.node().map_or_else(
            // SAFETY: an item in the tree is live, and the space's lock covers its range.
            || (link.item().map_or(0, |item| unsafe { item.as_ref() }.get().1), 0),
            |child| child.summary.get(),
        )
    }

    #[inline]
    pub(super) fn end(&self, rank: usize) -> usize {
        self.end_and_gap(rank).0
    }

    #[inline]
    pub(super) fn set_start(&self, rank: usize, start: usize) {
        // A needless store would take the line from every reader.
        if self.start(rank) != start {
            self.steps.begin();
            self.keys.set(rank, self.keys.get(rank).with_start(start));
        }
    }

    pub(super) fn set_range(&self, rank: usize, range: &Range<usize>) {
        self.set_start(rank, range.start);
        self.lengths[self.slot(rank)].set(Length::of(range));
    }

    #[inline]
    pub(super) fn remove(&self, rank: usize) {
        self.steps.begin();
        let slot = self.keys.remove(rank, self.len()).slot();
        self.links[slot].set(Link::NULL);
        self.len.set(self.len.get() - 1);
    }
}

impl NodeRef {
    pub(super) fn allocate<P: Platform>(heap: &mut Heap<'_, P>) -> Result<Self, NoMemory> {
        heap.allocate(Node::new).map(Self)
    }

    /// The allocation, which starts with its [`Words`].
    pub(super) fn as_ptr(self) -> NonNull<Node> {
        self.0
    }

    pub(super) fn as_link(self) -> Link {
        Link(self.0.as_ptr().wrapping_byte_add(NODE).cast())
    }

    /// Adds an entry at `rank`. There must be room.
    #[inline]
    pub(super) fn insert(self, rank: usize, start: usize, length: Length, link: Link) {
        let len = self.len();
        let key = self.keys.get(len).with_start(start);
        if let Some(child) = link.node() {
            child.parent.set(Some(self));
            child.own_slot.set(key.slot() as u8);
        }
        self.lengths[key.slot()].set(length);
        self.links[key.slot()].set(link);
        self.steps.begin();
        self.keys.insert(rank, len, key);
        self.len.set(len as u8 + 1);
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

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A radix tree of pointers over the whole `usize` range, with lockless reads.
//!
//! A node has 64 slots. One at level `l` covers `64^l` indices, and holds nothing, a node of the
//! level below, or an item. An item of order `k` fills `2^(k % 6)` slots of one node at level
//! `k / 6`.
//!
//! Readers are safe from a writer because:
//! - the root pointer carries the root's level, so a change of height is one store;
//! - a node leaves the tree only when it holds no item, so a stale path never finds a removed one;
//! - a root that is shrunk away keeps its child, so a stale path still finds a present one;
//! - nodes are freed after a grace period.

mod marks;
mod write;

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::{self, NonNull};

use crate::arch::atomic::AtomicPtr;
use crate::arch::smp_load_acquire;
use crate::platform::{Platform, Section};
use crate::sync::{array_of, Line, RcuGuard, RcuHead, SpinLock};
use marks::Marks;

pub(crate) use marks::Epoch;
pub(crate) use write::{Spare, Writer};

const BITS: u32 = 6;
const FAN_OUT: usize = 1 << BITS;
const LEVELS: usize = usize::BITS.div_ceil(BITS) as usize;

/// Set in a slot that points at a node. Items are aligned, so they never have it.
const NODE: usize = 1;
/// The bits of the root pointer that hold its level.
const ROOT_LEVEL: usize = 15;

#[repr(C, align(16))]
struct Node {
    rcu: RcuHead,
    /// One bit for each slot that is not null. Under the tree's lock.
    present: Cell<u64>,
    /// The slots that hold or lead to a marked item. Under the tree's lock.
    marks: Marks,
    slots: [AtomicPtr<()>; FAN_OUT],
}

impl Node {
    fn new() -> Self {
        Self {
            rcu: RcuHead::first_in::<Self>(),
            present: Cell::new(0),
            marks: Marks::default(),
            slots: array_of![AtomicPtr::new(ptr::null_mut()); FAN_OUT],
        }
    }
}

/// The node in a slot that holds `entry`, if it is one.
#[inline]
fn child(entry: *mut ()) -> Option<NonNull<Node>> {
    // SAFETY: the tag is only ever added to the pointer of a node, which is not null.
    (entry.addr() & NODE != 0)
        .then(|| unsafe { NonNull::new_unchecked(entry.byte_sub(NODE)) }.cast())
}

/// Which slot of a node at `level` leads to `index`.
#[inline]
fn digit(index: usize, level: u32) -> usize {
    (index >> (level * BITS)) % FAN_OUT
}

/// Whether a root at `level` covers `index`.
#[inline]
fn covers(level: u32, index: usize) -> bool {
    index >> (level * BITS) < FAN_OUT
}

/// A tree of `&'static T`. It must be emptied before it is dropped, or its nodes leak.
///
/// Invariant: a node that the tree leads to is live. One that it has led to stays live for a grace
/// period of the one domain that its readers and writers use.
pub(crate) struct Tree<T: 'static, P: Platform> {
    root: AtomicPtr<Node>,
    /// Writers share this line; readers do not.
    state: Line<SpinLock<State, P>>,
    items: PhantomData<&'static T>,
}

#[derive(Default)]
struct State {
    /// How many indices the items cover.
    covered: usize,
    epoch: Epoch,
}

/// An item that a reader has found, and the slot that held it.
pub(crate) struct Found<'a, T: 'static> {
    pub(crate) item: &'static T,
    slot: &'a AtomicPtr<()>,
}

impl<'a, T> Found<'a, T> {
    /// # Safety
    ///
    /// `entry` is null or an item, from a slot of a `Tree<T, _>`.
    #[inline]
    unsafe fn new(slot: &'a AtomicPtr<()>, entry: *mut ()) -> Option<Self> {
        // SAFETY: an item is a `&'static T`.
        Some(Self { item: unsafe { entry.cast::<T>().as_ref() }?, slot })
    }

    /// Whether the slot holds the item, still or again.
    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        // Acquire: pairs with the release in `Writer::fill`, if the item has left and come back.
        ptr::addr_eq(smp_load_acquire(self.slot), self.item)
    }
}

impl<T, P: Platform> Tree<T, P> {
    pub(crate) fn new() -> Self {
        const { assert!(align_of::<T>() > NODE && LEVELS <= ROOT_LEVEL) };
        Self {
            root: AtomicPtr::new(ptr::null_mut()),
            state: Line(SpinLock::new(State::default())),
            items: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn write<'a>(&'a self, section: &'a Section<P>) -> Writer<'a, T, P> {
        Writer { tree: self, state: self.state.lock(section) }
    }

    #[inline]
    pub(crate) fn try_write<'a>(&'a self, section: &'a Section<P>) -> Option<Writer<'a, T, P>> {
        Some(Writer { tree: self, state: self.state.try_lock(section)? })
    }

    /// The root and its level.
    #[inline]
    fn root(&self) -> Option<(NonNull<Node>, u32)> {
        // Acquire: pairs with the release in `Writer::set_root`.
        let root = smp_load_acquire(&self.root);
        let level = root.addr() & ROOT_LEVEL;
        Some((NonNull::new(root.wrapping_byte_sub(level))?, level as u32))
    }

    /// The item that covers `index`.
    ///
    /// # Safety
    ///
    /// The read section is of the domain that frees this tree's nodes.
    #[inline]
    pub(crate) unsafe fn find<'a>(
        &'a self,
        index: usize,
        _: &'a RcuGuard<'_, P>,
    ) -> Option<Found<'a, T>> {
        // SAFETY: the caller's contract.
        unsafe { self.descend(index) }
    }

    /// The first item that covers an index from `first` to `last`, and the first such index.
    ///
    /// # Safety
    ///
    /// As [`find`](Self::find).
    #[inline]
    pub(crate) unsafe fn find_from<'a>(
        &'a self,
        (first, last): (usize, usize),
        _: &'a RcuGuard<'_, P>,
    ) -> Option<(usize, Found<'a, T>)> {
        // SAFETY: the caller's contract.
        unsafe { self.seek(first, last, |_| u64::MAX) }
    }

    /// # Safety
    ///
    /// The caller has the lock, or is in a read section of the tree's domain, for `'a`.
    #[inline]
    unsafe fn descend<'a>(&'a self, index: usize) -> Option<Found<'a, T>> {
        let (mut node, mut level) = self.root().filter(|&(_, level)| covers(level, index))?;
        loop {
            // SAFETY: the invariant, and the caller's contract.
            let (slot, entry) = unsafe { node.as_ref() }.read(digit(index, level));
            match child(entry) {
                Some(below) => (node, level) = (below, level - 1),
                // SAFETY: the entry is no node.
                None => return unsafe { Found::new(slot, entry) },
            }
        }
    }

    /// As [`find_from`](Self::find_from), in only those slots of each node that `mask` gives.
    ///
    /// # Safety
    ///
    /// As [`descend`](Self::descend).
    unsafe fn seek<'a>(
        &'a self,
        mut index: usize,
        last: usize,
        mask: impl Fn(&Node) -> u64,
    ) -> Option<(usize, Found<'a, T>)> {
        'from_root: loop {
            let (mut node, mut level) = self.root().filter(|&(_, level)| covers(level, index))?;
            while index <= last {
                // SAFETY: the invariant, and the caller's contract.
                let here: &'a Node = unsafe { node.as_ref() };
                let at = digit(index, level);
                if mask(here) >> at & 1 != 0 {
                    let (slot, entry) = here.read(at);
                    if let Some(below) = child(entry) {
                        (node, level) = (below, level - 1);
                        continue;
                    }
                    // SAFETY: the entry is no node.
                    if let Some(found) = unsafe { Found::new(slot, entry) } {
                        return Some((index, found));
                    }
                }
                index = (index | ((1 << (level * BITS)) - 1)).checked_add(1)?;
                if at == FAN_OUT - 1 {
                    continue 'from_root;
                }
            }
            return None;
        }
    }
}

impl Node {
    #[inline]
    fn read(&self, at: usize) -> (&AtomicPtr<()>, *mut ()) {
        // Acquire: pairs with the release in `Writer::fill`.
        (&self.slots[at], smp_load_acquire(&self.slots[at]))
    }
}

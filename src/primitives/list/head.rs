// SPDX-License-Identifier: MIT OR Apache-2.0

//! The node, and the checks that every list function shares.

use core::fmt;
use core::marker::PhantomPinned;
use core::mem::offset_of;
use core::ptr;

use super::arch::atomic::{const_fn, AtomicPtr, Ordering::Relaxed};

/// What `next` and `prev` hold after a delete. Neither is aligned, so neither is a node.
const POISON_NEXT: usize = 0x101;
const POISON_PREV: usize = 0x123;

/// A node of a [list](super), or its head. It has the layout of C's `struct list_head`.
///
/// | `next` | `prev` | state |
/// |---|---|---|
/// | null | null | never linked |
/// | itself | itself | an empty head |
/// | a node | a node | linked |
/// | null | a node | linked, and locked by an `smp_list_*` call |
/// | poison | another poison | deleted |
#[repr(C)]
#[doc(alias = "list_head")]
pub struct ListHead {
    pub(super) next: AtomicPtr<ListHead>,
    pub(super) prev: AtomicPtr<ListHead>,
    pinned: PhantomPinned,
}

// The order of the links is C's. The fields are private, so the check is here.
const _: () = assert!(offset_of!(ListHead, next) == 0);
const _: () = assert!(offset_of!(ListHead, prev) == size_of::<AtomicPtr<ListHead>>());

impl ListHead {
    const_fn! {
        /// A node that is on no list. [`init_list_head`](super::init_list_head) makes it a head.
        pub const fn new() -> Self {
            Self::empty(ptr::null())
        }
    }

    const_fn! {
        /// An empty head that will live at `this`, for a `static`:
        /// `static HEAD: ListHead = ListHead::empty(&HEAD);`
        #[doc(alias = "LIST_HEAD_INIT")]
        pub const fn empty(this: *const ListHead) -> Self {
            Self {
                next: AtomicPtr::new(this.cast_mut()),
                prev: AtomicPtr::new(this.cast_mut()),
                pinned: PhantomPinned,
            }
        }
    }

    /// The forward link as it is now. The load orders nothing.
    #[inline]
    pub fn next(&self) -> *const ListHead {
        self.next.load(Relaxed)
    }

    /// The backward link as it is now. The load orders nothing.
    #[inline]
    pub fn prev(&self) -> *const ListHead {
        self.prev.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_next(&self, next: *const ListHead) {
        self.next.store(next.cast_mut(), Relaxed);
    }

    #[inline]
    pub(super) fn set_prev(&self, prev: *const ListHead) {
        self.prev.store(prev.cast_mut(), Relaxed);
    }

    #[inline]
    pub(super) fn poison(&self) {
        self.set_next(ptr::without_provenance(POISON_NEXT));
        self.set_prev(ptr::without_provenance(POISON_PREV));
    }
}

impl Default for ListHead {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for ListHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ListHead").field("next", &self.next()).field("prev", &self.prev()).finish()
    }
}

/// Whether `link` is neither null nor poison.
#[inline]
pub(super) fn is_node(link: *const ListHead) -> bool {
    link.addr() > POISON_PREV
}

/// Returns `link`, or panics with the misuse that left something other than a node there.
#[inline]
#[track_caller]
pub(super) fn expect_node(link: *const ListHead) -> *const ListHead {
    if !is_node(link) {
        not_a_node(link);
    }
    link
}

#[cold]
#[track_caller]
pub(super) fn not_a_node(link: *const ListHead) -> ! {
    assert!(
        !link.is_null(),
        "list misuse: the node was never linked, or the head is uninitialised"
    );
    panic!("list misuse: the node is already deleted");
}

/// The node after `node`, checked to point back at it.
///
/// # Safety
///
/// The [module's contract](super#safety), for reading.
#[inline]
#[track_caller]
pub(super) unsafe fn after(node: *const ListHead) -> *const ListHead {
    // SAFETY: `node` is live, and so is its neighbour, which is neither null nor poison.
    unsafe {
        let next = expect_node((*node).next());
        assert!((*next).prev() == node, "list corruption: the next node does not point back");
        next
    }
}

/// The node before `node`, checked to point forward at it.
///
/// # Safety
///
/// The [module's contract](super#safety), for reading.
#[inline]
#[track_caller]
pub(super) unsafe fn before(node: *const ListHead) -> *const ListHead {
    // SAFETY: `node` is live, and so is its neighbour, which is neither null nor poison.
    unsafe {
        let prev = expect_node((*node).prev());
        assert!((*prev).next() == node, "list corruption: the previous node does not point here");
        prev
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! An item's place on a list, and how to find it in the item.

use core::{fmt, ptr};

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::arch::{cmpxchg_acquire, smp_load_acquire, smp_store_release};
use crate::ListHead;

/// The owner of a link that is on no list.
pub(super) const NOBODY: usize = 0;
/// The owner of a link that is in a batch, or on its way on or off a list.
pub(super) const PRIVATE: usize = 1;

/// The field that lets an item be on one list. It is three words.
#[repr(C)]
pub struct Link {
    node: ListHead,
    /// `NOBODY`, `PRIVATE` or the address of a list's head. A list is pinned and clears its links
    /// when it is dropped, so no other list can come to have an address that is still here.
    ///
    /// While it leaves an owning list, it is `PRIVATE` plus the address of its predecessor.
    owner: AtomicUsize,
}

/// Says which [`Link`] of which type a list uses. [`list_adapter!`](crate::list_adapter) writes one.
///
/// A list panics, before it changes anything, if `link` and `OFFSET` disagree.
pub trait Adapter {
    /// What the list holds.
    type Item;

    /// Where the link is, in bytes from the start of the item.
    const OFFSET: usize;

    /// The link of `item`.
    fn link(item: &Self::Item) -> &Link;
}

/// Declares an [`Adapter`](crate::intrusive::Adapter): `list_adapter!(pub Name = Item { field });`
///
/// With a pointer type, it is also an [`OwnedAdapter`](crate::intrusive::owned::OwnedAdapter):
/// `list_adapter!(pub Name = Arc<Item>: Item { field });`
#[macro_export]
macro_rules! list_adapter {
    ($(#[$meta:meta])* $vis:vis $name:ident = $item:ty { $($field:tt)+ }) => {
        $(#[$meta])*
        #[derive(Debug)]
        $vis enum $name {}

        impl $crate::intrusive::Adapter for $name {
            type Item = $item;

            const OFFSET: usize = ::core::mem::offset_of!($item, $($field)+);

            #[inline]
            fn link(item: &$item) -> &$crate::intrusive::Link {
                &item.$($field)+
            }
        }
    };
    ($(#[$meta:meta])* $vis:vis $name:ident = $pointer:ty : $item:ty { $($field:tt)+ }) => {
        $crate::list_adapter!($(#[$meta])* $vis $name = $item { $($field)+ });

        impl $crate::intrusive::owned::OwnedAdapter for $name {
            type Pointer = $pointer;
        }
    };
}

/// Why a list refused an item. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ListError {
    /// The item is already on a list or in a batch.
    Linked,
    /// The item is not on this list, or another CPU is removing it.
    NotHere,
}

impl Link {
    const_fn! {
        /// A link that is on no list.
        pub const fn new() -> Self {
            Self { node: ListHead::new(), owner: AtomicUsize::new(NOBODY) }
        }
    }

    /// Whether the item is on a list or in a batch just now.
    #[inline]
    pub fn is_linked(&self) -> bool {
        !self.is_owned_by(NOBODY)
    }

    /// The answer is stable for a list that the caller has to itself.
    #[inline]
    pub(super) fn is_owned_by(&self, owner: usize) -> bool {
        self.owner.load(Relaxed) == owner
    }

    /// The owner, with all that was done before the link was given to it.
    #[inline]
    pub(super) fn owner(&self) -> usize {
        // Acquire: pairs with the release in `give_to`.
        smp_load_acquire(&self.owner)
    }

    /// Makes the link private to the caller, if `owner` has it.
    #[inline]
    pub(super) fn claim_from(&self, owner: usize) -> bool {
        // Acquire: pairs with the release in `give_to`.
        cmpxchg_acquire(&self.owner, owner, PRIVATE).is_ok()
    }

    /// Hands on a link that the caller has to itself.
    #[inline]
    pub(super) fn give_to(&self, owner: usize) {
        // Release: pairs with the acquires in `claim_from` and `owner`.
        smp_store_release(&self.owner, owner);
    }

    #[inline]
    pub(super) fn node(&self) -> &ListHead {
        &self.node
    }

    /// The link that `node` starts.
    ///
    /// # Safety
    ///
    /// `node` points at the link of an item that lives for `'a`, and covers that item.
    #[inline]
    pub(super) unsafe fn at<'a>(node: *const ListHead) -> &'a Self {
        // SAFETY: the node is the link's first field, and its pointer covers the item.
        unsafe { &*node.cast() }
    }
}

/// The link of `item`, and its node as a pointer that [`item_of`] can turn back.
#[inline]
#[track_caller]
pub(super) fn node_of<A: Adapter>(item: &A::Item) -> (&Link, *const ListHead) {
    let link = A::link(item);
    let node = ptr::from_ref(item).wrapping_byte_add(A::OFFSET).cast::<ListHead>();
    let inside = size_of::<A::Item>().saturating_sub(A::OFFSET) >= size_of::<Link>();
    assert!(inside && ptr::addr_eq(node, link), "Adapter misuse: the link is not at OFFSET");
    (link, node)
}

/// Makes the link of `item` private to the caller, and returns its node.
#[inline]
#[track_caller]
pub(super) fn claim<A: Adapter>(item: &A::Item) -> Result<*const ListHead, ListError> {
    let (link, node) = node_of::<A>(item);
    link.claim_from(NOBODY).then_some(node).ok_or(ListError::Linked)
}

/// The item that holds `node`.
///
/// # Safety
///
/// `node` points at the link that `A` names in an item that lives for `'a`, and covers that item.
#[inline]
pub(super) unsafe fn item_of<'a, A: Adapter>(node: *const ListHead) -> &'a A::Item {
    // SAFETY: this undoes `node_of`.
    unsafe { &*node.byte_sub(A::OFFSET).cast() }
}

/// Lets go of an unlinked node that the caller has to itself, and returns it.
///
/// # Safety
///
/// As [`Link::at`].
#[inline]
pub(super) unsafe fn disown(node: *const ListHead) -> *const ListHead {
    // SAFETY: the caller's contract.
    unsafe { Link::at(node).give_to(NOBODY) };
    node
}

impl Default for Link {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("linked", &self.is_linked()).finish()
    }
}

impl fmt::Display for ListError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linked => "the item is already on a list",
            Self::NotHere => "the item is not on this list",
        })
    }
}

impl core::error::Error for ListError {}

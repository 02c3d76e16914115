// SPDX-License-Identifier: MIT OR Apache-2.0

//! The pointers that a list can own, and how one becomes a node and comes back.

use core::fmt;
use core::ops::Deref;
use core::pin::Pin;

use crate::intrusive::link::{claim, Adapter, ListError};
use crate::list::ListHead;

/// A pointer that keeps an item alive, and that a list can hold as a raw one.
///
/// `Box` and `Arc` have it with the feature `alloc`, and so has a `Pin` of any `Pointer`. An
/// [`OwnedGuard`](super::OwnedGuard) calls both functions with interrupts masked.
///
/// ```
/// use core::{mem::ManuallyDrop, ops::Deref, ptr::NonNull};
/// use smp_mm::intrusive::owned::{Pointer, Shared};
/// # pub struct Inode;
///
/// /// One count on an inode. Dropping it puts that.
/// struct InodeRef(NonNull<Inode>);
/// # impl Deref for InodeRef {
/// #     type Target = Inode;
/// #     fn deref(&self) -> &Inode { unsafe { self.0.as_ref() } }
/// # }
///
/// // SAFETY: the count stays taken in between, and a counted inode is never moved or lent mutably.
/// unsafe impl Pointer for InodeRef {
///     type Ownership = Shared;
///
///     fn into_raw(this: Self) -> *const Inode {
///         ManuallyDrop::new(this).0.as_ptr()
///     }
///     unsafe fn from_raw(raw: *const Inode) -> Self {
///         Self(unsafe { NonNull::new_unchecked(raw.cast_mut()) })
///     }
/// }
/// ```
///
/// # Safety
///
/// - `into_raw` returns the address that `deref` gives. Neither function moves the item.
/// - From then until `from_raw`, shared references may be made from the raw pointer: the item
///   lives, and nothing moves it or borrows it mutably.
/// - If it is [`Shared`], `from_raw` may also make a stand-in meanwhile, which is only borrowed
///   and is never dropped.
pub unsafe trait Pointer: Deref<Target: Sized> {
    /// [`Shared`] or [`Unique`].
    type Ownership: Ownership;

    /// Gives up the pointer, but not its hold on the item.
    fn into_raw(this: Self) -> *const Self::Target;

    /// Takes the pointer back.
    ///
    /// # Safety
    ///
    /// `raw` comes from [`into_raw`](Self::into_raw) of this type, and is taken back once.
    unsafe fn from_raw(raw: *const Self::Target) -> Self;
}

/// Other pointers may hold the item too, as with `Arc`. It can be removed by reference.
#[derive(Debug)]
pub enum Shared {}

/// No other pointer holds the item, as with `Box`. It leaves by a pop, a cut or a cursor, since a
/// remover by reference could free it under its own borrow.
#[derive(Debug)]
pub enum Unique {}

/// Sealed, as nothing exports it.
pub trait Ownership {}

impl Ownership for Shared {}

impl Ownership for Unique {}

// SAFETY: a raw box is the item's only owner, and stays where it is.
#[cfg(feature = "alloc")]
unsafe impl<T> Pointer for alloc::boxed::Box<T> {
    type Ownership = Unique;

    #[inline]
    fn into_raw(this: Self) -> *const T {
        Self::into_raw(this)
    }

    #[inline]
    unsafe fn from_raw(raw: *const T) -> Self {
        // SAFETY: the caller's contract.
        unsafe { Self::from_raw(raw.cast_mut()) }
    }
}

// SAFETY: a raw `Arc` keeps its strong count, so no other clone is ever the only one.
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
unsafe impl<T> Pointer for alloc::sync::Arc<T> {
    type Ownership = Shared;

    #[inline]
    fn into_raw(this: Self) -> *const T {
        Self::into_raw(this)
    }

    #[inline]
    unsafe fn from_raw(raw: *const T) -> Self {
        // SAFETY: the caller's contract.
        unsafe { Self::from_raw(raw) }
    }
}

// SAFETY: `T` keeps the contract.
unsafe impl<T: Pointer> Pointer for Pin<T> {
    type Ownership = T::Ownership;

    #[inline]
    fn into_raw(this: Self) -> *const T::Target {
        // SAFETY: the item does not move, and comes back only inside a `Pin`.
        T::into_raw(unsafe { Pin::into_inner_unchecked(this) })
    }

    #[inline]
    unsafe fn from_raw(raw: *const T::Target) -> Self {
        // SAFETY: the caller's contract, so this pointer was pinned before.
        unsafe { Pin::new_unchecked(T::from_raw(raw)) }
    }
}

/// An [`Adapter`] that also says how a list holds its items.
/// [`list_adapter!`](crate::list_adapter) writes one, given the pointer's type.
pub trait OwnedAdapter: Adapter {
    /// What a push takes and a removal returns.
    type Pointer: Pointer<Target = Self::Item>;
}

/// A refused push, which hands the pointer back.
#[non_exhaustive]
pub struct PushError<T> {
    /// Why.
    pub error: ListError,
    /// The caller's pointer.
    pub pointer: T,
}

impl<T> fmt::Debug for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PushError").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for PushError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> core::error::Error for PushError<T> {}

/// Makes the item's link private to the caller, and returns its node, which now owns the item.
#[inline]
#[track_caller]
pub(super) fn into_node<A: OwnedAdapter>(
    pointer: A::Pointer,
) -> Result<*const ListHead, PushError<A::Pointer>> {
    match claim::<A>(&pointer) {
        // Only a node that is made from the raw pointer may free the item.
        Ok(_) => Ok(Pointer::into_raw(pointer).wrapping_byte_add(A::OFFSET).cast()),
        Err(error) => Err(PushError { error, pointer }),
    }
}

/// The pointer that became `node`.
///
/// # Safety
///
/// `node` comes from [`into_node::<A>`], and is taken back once, as [`Pointer`] says.
#[inline]
pub(super) unsafe fn from_node<A: OwnedAdapter>(node: *const ListHead) -> A::Pointer {
    // SAFETY: this undoes `into_node`.
    unsafe { Pointer::from_raw(node.byte_sub(A::OFFSET).cast()) }
}

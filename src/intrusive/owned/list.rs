// SPDX-License-Identifier: MIT OR Apache-2.0

//! The owning list, and what many CPUs may do to it at once.

use core::fmt;
use core::marker::PhantomData;
use core::pin::Pin;

use super::hazard::Hazard;
use super::pointer::{from_node, OwnedAdapter, Pointer, PushError, Shared};
use super::{OwnedBatch, OwnedGuard};
use crate::arch::atomic::const_fn;
use crate::intrusive::link::{node_of, ListError};
use crate::intrusive::nodes::Nodes;
use crate::list::ListHead;
use crate::platform::Platform;
use crate::sync::SLOTS;

/// A list that owns its items, through the pointer and the link that `A` names.
///
/// It is pinned and sized as a [`List`](crate::intrusive::List) is. Dropping it drops its items as
/// an [`OwnedBatch`] does, with no lock taken and no interrupt masked. Forgetting it leaks them.
pub struct OwnedList<A: OwnedAdapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: each node comes from `into_node::<A>`, and each remover uses `hazard`.
    nodes: Nodes<P, N>,
    items: PhantomData<A::Pointer>,
}

// SAFETY: as with a mutex, a shared list moves pointers between CPUs, and lends its items only to
// the holder of its guard.
unsafe impl<A: OwnedAdapter, P: Platform, const N: usize> Sync for OwnedList<A, P, N> where
    A::Pointer: Send
{
}

impl<A: OwnedAdapter, P: Platform, const N: usize> OwnedList<A, P, N> {
    const_fn! {
        /// An empty list.
        pub const fn new() -> Self {
            Self { nodes: Nodes::new(), items: PhantomData }
        }
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// The pointer comes back if this link of its item is on a list or in a batch.
    #[inline]
    pub fn push_front(self: Pin<&Self>, item: A::Pointer) -> Result<(), PushError<A::Pointer>> {
        OwnedBatch::of(item).map(|one| self.splice_front(one))
    }

    /// Puts the items of `batch` at the front, in their order. The list is locked for a constant
    /// time; marking each item as a member follows.
    #[inline]
    pub fn splice_front(self: Pin<&Self>, mut batch: OwnedBatch<A>) {
        // SAFETY: the list is pinned, and the batch's invariant gives ours.
        unsafe { self.nodes.splice_front(&mut batch.ring) };
    }

    /// Removes the first item under [`lock`](Self::lock), and returns it once that has ended.
    pub fn pop_front(self: Pin<&Self>) -> Option<A::Pointer> {
        self.locked(OwnedGuard::pop_front)
    }

    /// Removes the last item under [`lock`](Self::lock), and returns it once that has ended.
    pub fn pop_back(self: Pin<&Self>) -> Option<A::Pointer> {
        self.locked(OwnedGuard::pop_back)
    }

    /// Cuts off all items under [`lock`](Self::lock), and returns them once that has ended.
    pub fn drain(self: Pin<&Self>) -> OwnedBatch<A> {
        self.locked(OwnedGuard::drain)
    }

    fn locked<'l, R>(self: Pin<&'l Self>, take: fn(&mut OwnedGuard<'l, A, P, N>) -> R) -> R {
        let mut guard = self.lock();
        let taken = take(&mut guard);
        // A panic from here drops a local, where it would leak a result.
        drop(guard);
        taken
    }

    /// Spins until it has the list to itself. Interrupts stay masked while the guard lives.
    /// Its holder must go through the guard: the other calls of the list wait for it to be dropped.
    #[inline]
    pub fn lock(self: Pin<&Self>) -> OwnedGuard<'_, A, P, N> {
        // SAFETY: the list is pinned.
        OwnedGuard { nodes: unsafe { self.get_ref().nodes.lock() }, list: PhantomData }
    }

    /// As [`lock`](Self::lock), if nobody is using the list.
    #[inline]
    #[must_use = "the list is released when the guard is dropped"]
    pub fn try_lock(self: Pin<&Self>) -> Option<OwnedGuard<'_, A, P, N>> {
        // SAFETY: the list is pinned.
        Some(OwnedGuard { nodes: unsafe { self.get_ref().nodes.try_lock() }?, list: PhantomData })
    }

    #[inline]
    fn hazard(&self) -> Hazard<'_> {
        Hazard { head: &self.nodes.head }
    }

    /// Removes `item`, in constant time, and returns the pointer that was pushed. No CPU touches
    /// the link after that, so the item may be freed or join another list at once.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list. Of several CPUs that remove one item,
    /// exactly one succeeds.
    #[inline]
    pub fn remove(self: Pin<&Self>, item: &A::Item) -> Result<A::Pointer, ListError>
    where
        A::Pointer: Pointer<Ownership = Shared>,
    {
        let (wanted, mut removed) = (node_of::<A>(item), Removed::<A>(None, PhantomData));
        // SAFETY: the invariant.
        unsafe { self.nodes.remove(wanted, self.hazard(), |node| removed.0 = Some(node)) };
        removed.take().ok_or(ListError::NotHere)
    }

    /// Removes those of `items` that are on this list, and returns them in the order given. It is
    /// faster than removing them one by one.
    pub fn remove_many<'i>(
        self: Pin<&Self>,
        items: impl IntoIterator<Item = &'i A::Item>,
    ) -> OwnedBatch<A>
    where
        A::Item: 'i,
        A::Pointer: Pointer<Ownership = Shared>,
    {
        let mut removed = OwnedBatch::new();
        let wanted = items.into_iter().map(node_of::<A>);
        // SAFETY: the invariant, and each node that is passed on has left the list.
        unsafe { self.nodes.unlink_many(wanted, self.hazard(), |node| removed.adopt(node)) };
        removed
    }
}

/// Carries a removed node out of its section, where the pointer's code must not run. It drops the
/// pointer if the section's end panics.
///
/// Invariant: the node comes from `into_node::<A>`, and nothing else has it.
struct Removed<A: OwnedAdapter>(Option<*const ListHead>, PhantomData<A::Pointer>);

impl<A: OwnedAdapter> Removed<A> {
    #[inline]
    fn take(&mut self) -> Option<A::Pointer> {
        // SAFETY: the invariant.
        self.0.take().map(|node| unsafe { from_node::<A>(node) })
    }
}

impl<A: OwnedAdapter> Drop for Removed<A> {
    #[inline]
    fn drop(&mut self) {
        self.take();
    }
}

impl<A: OwnedAdapter, P: Platform, const N: usize> Drop for OwnedList<A, P, N> {
    fn drop(&mut self) {
        // Every link forgets this list's address before any item's `Drop` can panic.
        let mut items = OwnedBatch::<A>::new();
        // SAFETY: this is the list's drop, and the invariant.
        unsafe { self.nodes.abandon(|node| items.adopt(node)) };
        drop(items);
    }
}

impl<A: OwnedAdapter, P: Platform, const N: usize> Default for OwnedList<A, P, N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A: OwnedAdapter, P: Platform, const N: usize> fmt::Debug for OwnedList<A, P, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnedList").finish_non_exhaustive()
    }
}

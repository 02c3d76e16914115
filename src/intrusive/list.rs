// SPDX-License-Identifier: MIT OR Apache-2.0

//! The borrowing list, and what many CPUs may do to it at once.

use core::fmt;
use core::marker::PhantomData;
use core::pin::Pin;

use super::link::{node_of, Adapter, Link, ListError, NOBODY};
use super::nodes::Nodes;
use super::{Batch, ListGuard};
use crate::arch::atomic::const_fn;
use crate::list::smp::Lasting;
use crate::platform::Platform;
use crate::sync::SLOTS;

/// A list of items that are borrowed for `'a`, linked through the field that `A` names.
///
/// It is used through a [`Pin`]: [`Pin::static_ref`] for a `static`, or [`pin!`](core::pin::pin)
/// and [`Pin::into_ref`]. Dropping it unlinks its items. It keeps a cache line for each of `N`
/// CPUs, so it is about 4 KiB by default; further CPUs share those lines.
pub struct List<'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: each node comes from `node_of::<A>` on an `&'a` item. So it stays valid for a
    /// remover that tries it late, even after it has left.
    nodes: Nodes<P, N>,
    items: PhantomData<&'a A::Item>,
    /// A shared list takes items in, so `'a` must not shrink.
    invariant: PhantomData<fn(&'a ())>,
}

impl<'a, A: Adapter, P: Platform, const N: usize> List<'a, A, P, N> {
    const_fn! {
        /// An empty list.
        pub const fn new() -> Self {
            Self { nodes: Nodes::new(), items: PhantomData, invariant: PhantomData }
        }
    }

    /// Adds `item` at the front.
    ///
    /// # Errors
    ///
    /// [`ListError::Linked`] if it is on a list or in a batch.
    #[inline]
    pub fn push_front(self: Pin<&Self>, item: &'a A::Item) -> Result<(), ListError> {
        let mut one = Batch::new();
        one.push_front(item)?;
        self.splice_front(one);
        Ok(())
    }

    /// Puts the items of `batch` at the front, in their order. The list is locked for a constant
    /// time; marking each item as a member follows.
    #[inline]
    pub fn splice_front(self: Pin<&Self>, mut batch: Batch<'a, A>) {
        // SAFETY: the list is pinned, and the batch's invariant gives ours.
        unsafe { self.nodes.splice_front(&mut batch.ring) };
    }

    /// Removes `item`, in constant time. It may join another list at once.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list. Of several CPUs that remove one item,
    /// exactly one succeeds.
    #[inline]
    pub fn remove(self: Pin<&Self>, item: &A::Item) -> Result<(), ListError> {
        let (wanted, mut result) = (node_of::<A>(item), Err(ListError::NotHere));
        // SAFETY: the items outlive the list.
        unsafe { self.nodes.remove(wanted, Lasting, |_| result = Ok(())) };
        result
    }

    /// Removes those of `items` that are on this list, and returns them in the order given. It is
    /// faster than removing them one by one.
    pub fn remove_many(
        self: Pin<&Self>,
        items: impl IntoIterator<Item = &'a A::Item>,
    ) -> Batch<'a, A> {
        let mut removed = Batch::new();
        let wanted = items.into_iter().map(node_of::<A>);
        // SAFETY: the items outlive the list, and each node that is passed on is private to us.
        unsafe { self.nodes.unlink_many(wanted, Lasting, |node| removed.ring.push_back(node)) };
        removed
    }

    /// Spins until it has the list to itself. Interrupts stay masked while the guard lives.
    /// Its holder must go through the guard: the other calls of `List` wait for it to be dropped.
    #[inline]
    pub fn lock(self: Pin<&Self>) -> ListGuard<'_, 'a, A, P, N> {
        // SAFETY: the list is pinned.
        ListGuard { nodes: unsafe { self.get_ref().nodes.lock() }, list: PhantomData }
    }

    /// As [`lock`](Self::lock), if nobody is using the list.
    #[inline]
    #[must_use = "the list is released when the guard is dropped"]
    pub fn try_lock(self: Pin<&Self>) -> Option<ListGuard<'_, 'a, A, P, N>> {
        // SAFETY: the list is pinned.
        Some(ListGuard { nodes: unsafe { self.get_ref().nodes.try_lock() }?, list: PhantomData })
    }
}

impl<A: Adapter, P: Platform, const N: usize> Drop for List<'_, A, P, N> {
    fn drop(&mut self) {
        // SAFETY: this is the list's drop, and its items are still borrowed.
        unsafe { self.nodes.abandon(|node| Link::at(node).give_to(NOBODY)) };
    }
}

impl<A: Adapter, P: Platform, const N: usize> Default for List<'_, A, P, N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A: Adapter, P: Platform, const N: usize> fmt::Debug for List<'_, A, P, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List").finish_non_exhaustive()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The list, and what many CPUs may do to it at once.

use core::marker::PhantomData;
use core::pin::Pin;
use core::{fmt, ptr};

use super::link::{node_of, Adapter, Link, ListError, NOBODY};
use super::raw::{is_open, open, prefetch_neighbours, try_unlink};
use super::{Batch, ListGuard};
use crate::arch::atomic::const_fn;
use crate::list::{list_del, list_iter, ListHead};
use crate::platform::{for_each_chunk, Platform, Section};
use crate::sync::{Line, RawTwoModeLock, SLOTS};

/// A list of items that are borrowed for `'a`, linked through the field that `A` names.
///
/// It is used through a [`Pin`]: [`Pin::static_ref`] for a `static`, or [`pin!`](core::pin::pin)
/// and [`Pin::into_ref`]. Dropping it unlinks its items. It keeps a cache line for each of `N`
/// CPUs, so it is about 4 KiB by default; further CPUs share those lines.
pub struct List<'a, A: Adapter, P: Platform, const N: usize = SLOTS> {
    /// Invariant: each node comes from `node_of::<A>` on an `&'a` item. So it stays valid for a
    /// remover that tries it late, even after it has left. Whenever nobody holds `lock` in shared
    /// mode, the nodes here are exactly the links whose owner is `id`.
    pub(super) head: Line<ListHead>,
    pub(super) lock: RawTwoModeLock<P, N>,
    items: PhantomData<&'a A::Item>,
    /// A shared list takes items in, so `'a` must not shrink.
    invariant: PhantomData<fn(&'a ())>,
}

impl<'a, A: Adapter, P: Platform, const N: usize> List<'a, A, P, N> {
    const_fn! {
        /// An empty list.
        pub const fn new() -> Self {
            Self {
                head: Line(ListHead::new()),
                lock: RawTwoModeLock::new(),
                items: PhantomData,
                invariant: PhantomData,
            }
        }
    }

    /// What the links on this list have as their owner.
    #[inline]
    pub(super) fn id(&self) -> usize {
        ptr::from_ref(&self.head).addr()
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
        if !is_open(&self.head) {
            drop(self.lock());
        }
        let section = Section::<P>::enter_unwinding();
        let _shared = self.lock.shared(section.cpu());
        // SAFETY: the head is open, and shared mode admits only `smp_list_*` calls. A remover
        // needs the link to have our id. The batch's invariant gives ours.
        unsafe {
            batch.ring.take().splice::<P>(&*self.head, |node| Link::at(node).give_to(self.id()));
        }
    }

    /// Removes `item`, in constant time. It may join another list at once.
    ///
    /// # Errors
    ///
    /// [`ListError::NotHere`] if it is not on this list. Of several CPUs that remove one item,
    /// exactly one succeeds.
    #[inline]
    pub fn remove(self: Pin<&Self>, item: &A::Item) -> Result<(), ListError> {
        let (link, node) = node_of::<A>(item);
        prefetch_neighbours(link.node());
        let mut result = Err(ListError::NotHere);
        self.unlink_each(&[(link, node)], |_| {
            link.give_to(NOBODY);
            result = Ok(());
        });
        result
    }

    /// Removes those of `items` that are on this list, and returns them in the order given. It is
    /// faster than removing them one by one.
    pub fn remove_many(
        self: Pin<&Self>,
        items: impl IntoIterator<Item = &'a A::Item>,
    ) -> Batch<'a, A> {
        let mut removed = Batch::new();
        for_each_chunk(items.into_iter().map(node_of::<A>), |chunk| {
            chunk.iter().for_each(|(link, _)| prefetch_neighbours(link.node()));
            // SAFETY: the node is unlinked and private to us, and its item is borrowed for `'a`.
            self.unlink_each(chunk, |node| unsafe { removed.ring.push_back(node) });
        });
        removed
    }

    /// Unlinks each of `links` that is here, and passes its node on, private to the caller.
    #[inline]
    fn unlink_each(
        &self,
        links: &[(&Link, *const ListHead)],
        mut unlinked: impl FnMut(*const ListHead),
    ) {
        let section = Section::<P>::enter_unwinding();
        let mut shared = self.lock.shared(section.cpu());
        for &(link, node) in links {
            if !link.claim_from(self.id()) {
                continue;
            }
            // SAFETY: the claim makes us the one remover of a node whose splice has returned, and
            // shared mode admits only `smp_list_*` calls.
            if unsafe { try_unlink::<P>(node) } {
                unlinked(node);
                continue;
            }
            // The contention fallback. Exclusive holders must find every linked node a member, so
            // the claim goes back first, and one of them may take the node before we return.
            link.give_to(self.id());
            drop(shared);
            let exclusive = self.lock.exclusive();
            if link.claim_from(self.id()) {
                // SAFETY: the node is on this list, which we have to ourselves.
                unsafe { list_del(node) };
                unlinked(node);
            }
            shared = self.lock.demote(exclusive, section.cpu());
        }
    }

    /// Spins until it has the list to itself. Interrupts stay masked while the guard lives.
    /// Its holder must go through the guard: the other calls of `List` wait for it to be dropped.
    #[inline]
    pub fn lock(self: Pin<&Self>) -> ListGuard<'_, 'a, A, P, N> {
        let (list, section) = (self.get_ref(), Section::enter_unwinding());
        let hold = list.lock.exclusive();
        // SAFETY: we have the list to ourselves, and it is pinned.
        unsafe { open(&list.head) };
        ListGuard { list, _hold: hold, _section: section }
    }

    /// As [`lock`](Self::lock), if nobody is using the list.
    #[inline]
    #[must_use = "the list is released when the guard is dropped"]
    pub fn try_lock(self: Pin<&Self>) -> Option<ListGuard<'_, 'a, A, P, N>> {
        let (list, section) = (self.get_ref(), Section::enter_unwinding());
        let hold = list.lock.try_exclusive()?;
        // SAFETY: we have the list to ourselves, and it is pinned.
        unsafe { open(&list.head) };
        Some(ListGuard { list, _hold: hold, _section: section })
    }
}

impl<A: Adapter, P: Platform, const N: usize> Drop for List<'_, A, P, N> {
    fn drop(&mut self) {
        if is_open(&self.head) {
            // SAFETY: nobody else has the list and its items are still borrowed. The walk reads on
            // from a node before it yields it.
            unsafe { list_iter(&*self.head).for_each(|node| Link::at(node).give_to(NOBODY)) };
        }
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

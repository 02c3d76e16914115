// SPDX-License-Identifier: MIT OR Apache-2.0

//! A list of links in shared mode. The borrowing and the owning list give its nodes their types.

use core::ptr;

use super::link::{Link, NOBODY};
use super::locked::Locked;
use super::raw::{is_open, prefetch_neighbours, try_unlink, Ring};
use crate::arch::atomic::const_fn;
use crate::list::smp::Protection;
use crate::list::{list_del, list_iter, ListHead};
use crate::platform::{for_each_chunk, Platform, Section};
use crate::sync::{Line, RawTwoModeLock};

/// A link that a caller asks for, and its node: what `node_of` returns.
pub(super) type Wanted<'i> = (&'i Link, *const ListHead);

/// A list that knows nothing of the items around its links. Dropping it forgets them.
///
/// Invariant: each node starts a [`Link`] and covers its item, which lives while the node is here.
/// Whenever nobody holds `lock` in shared mode, the nodes here are exactly the links whose owner is
/// `id`. Once `head` is open, it does not move.
pub(super) struct Nodes<P: Platform, const N: usize> {
    pub(super) head: Line<ListHead>,
    lock: RawTwoModeLock<P, N>,
}

/// What the links on the list of `head` have as their owner.
#[inline]
pub(super) fn id_of(head: &ListHead) -> usize {
    ptr::from_ref(head).addr()
}

/// The list's own pointer to the node of `link`. One that is made from a caller's reference is
/// good only for as long as that is.
///
/// # Safety
///
/// `link` is on a list that the caller has to itself.
#[inline]
pub(super) unsafe fn as_listed(link: &Link) -> *const ListHead {
    // SAFETY: the node is on the list, so its predecessor is too.
    unsafe { (*link.node().prev()).next() }
}

impl<P: Platform, const N: usize> Nodes<P, N> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self { head: Line(ListHead::new()), lock: RawTwoModeLock::new() }
        }
    }

    #[inline]
    fn id(&self) -> usize {
        id_of(&self.head)
    }

    /// Moves the nodes of `ring` to the front. If the platform panics first, they stay in `ring`.
    ///
    /// # Safety
    ///
    /// The list is pinned. The nodes are private to the caller, and fit the invariant.
    #[inline]
    pub(super) unsafe fn splice_front(&self, ring: &mut Ring) {
        if !is_open(&self.head) {
            // SAFETY: the list is pinned.
            drop(unsafe { self.lock() });
        }
        let section = Section::<P>::enter_unwinding();
        let _shared = self.lock.shared(section.cpu());
        // SAFETY: the head is open, and shared mode admits only `smp_list_*` calls. A remover
        // needs the link to have our id.
        unsafe { ring.take().splice::<P>(&*self.head, |node| Link::at(node).give_to(self.id())) };
    }

    /// Unlinks `wanted` if it is here, and passes on its node, which is then on no list.
    ///
    /// # Safety
    ///
    /// As [`unlink_each`](Self::unlink_each).
    #[inline]
    pub(super) unsafe fn remove(
        &self,
        wanted: Wanted<'_>,
        protection: impl Protection,
        mut removed: impl FnMut(*const ListHead),
    ) {
        prefetch_neighbours(wanted.0.node());
        let unlinked = |node| {
            wanted.0.give_to(NOBODY);
            removed(node);
        };
        // SAFETY: the caller's contract.
        unsafe { self.unlink_each(&[wanted], protection, unlinked) };
    }

    /// As [`unlink_each`](Self::unlink_each), for any number. `wanted` runs outside the sections.
    ///
    /// # Safety
    ///
    /// The same.
    #[inline]
    pub(super) unsafe fn unlink_many<'i>(
        &self,
        wanted: impl Iterator<Item = Wanted<'i>>,
        protection: impl Protection,
        mut unlinked: impl FnMut(*const ListHead),
    ) {
        for_each_chunk(wanted, |chunk| {
            chunk.iter().for_each(|(link, _)| prefetch_neighbours(link.node()));
            // SAFETY: the caller's contract.
            unsafe { self.unlink_each(chunk, protection, &mut unlinked) };
        });
    }

    /// Unlinks each of `wanted` that is here, and passes on the list's own pointer to its node,
    /// which is private to the caller.
    ///
    /// # Safety
    ///
    /// Every remover of this list has this `protection`, and a node that has left lives for as
    /// long as that asks.
    #[inline]
    unsafe fn unlink_each(
        &self,
        wanted: &[Wanted<'_>],
        protection: impl Protection,
        mut unlinked: impl FnMut(*const ListHead),
    ) {
        let section = Section::<P>::enter_unwinding();
        let mut shared = self.lock.shared(section.cpu());
        for &(link, node) in wanted {
            if !link.claim_from(self.id()) {
                continue;
            }
            // SAFETY: the claim makes us the one remover of a node whose splice has returned, and
            // shared mode admits only `smp_list_*` calls.
            if let Some(node) = unsafe { try_unlink::<P>(node, protection) } {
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
                unsafe {
                    let node = as_listed(link);
                    list_del(node);
                    unlinked(node);
                }
            }
            shared = self.lock.demote(exclusive, section.cpu());
        }
    }

    /// # Safety
    ///
    /// The list is pinned.
    #[inline]
    pub(super) unsafe fn lock(&self) -> Locked<'_, P> {
        let section = Section::enter_unwinding();
        // SAFETY: the hold is this list's, and the caller's contract.
        unsafe { Locked::new(&self.head, self.lock.exclusive(), section) }
    }

    /// # Safety
    ///
    /// The list is pinned.
    #[inline]
    pub(super) unsafe fn try_lock(&self) -> Option<Locked<'_, P>> {
        let section = Section::enter_unwinding();
        // SAFETY: the hold is this list's, and the caller's contract.
        Some(unsafe { Locked::new(&self.head, self.lock.try_exclusive()?, section) })
    }

    /// Passes each node to `each`, from the front, and never touches it again. It takes no lock.
    ///
    /// # Safety
    ///
    /// The list is being dropped. `each` gives every link another owner.
    pub(super) unsafe fn abandon(&mut self, each: impl FnMut(*const ListHead)) {
        if is_open(&self.head) {
            // SAFETY: nobody else has the list. The walk reads on from a node before it yields it.
            unsafe { list_iter(&*self.head) }.for_each(each);
        }
    }
}

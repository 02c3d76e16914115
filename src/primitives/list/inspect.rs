// SPDX-License-Identifier: MIT OR Apache-2.0

//! Questions about a list, walks over it, and the validator.

use core::fmt;
use core::iter::FusedIterator;

use super::arch::smp_load_acquire;
use super::head::{after, before, expect_node, is_node, ListHead};

/// Whether the list of `head` has no nodes.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_empty(head: *const ListHead) -> bool {
    // SAFETY: the caller's contract.
    unsafe { list_is_first(head, head) }
}

/// Whether `head` is an empty list, asked without the list's lock. It follows no link.
///
/// If [`list_del_init_careful`](super::list_del_init_careful) of `head` made it so, the caller sees
/// all that the remover did before, and may free `head`.
///
/// # Safety
///
/// `head` is live. Meanwhile `list_*` calls may change its list, but none may poison `head`.
#[inline]
#[track_caller]
pub unsafe fn list_empty_careful(head: *const ListHead) -> bool {
    // SAFETY: the caller's contract.
    let links = unsafe { &*head };
    // Acquire: pairs with the release in `list_del_init_careful`.
    expect_node(smp_load_acquire(&links.next)) == head && links.prev() == head
}

/// Whether a walk that has come to `node` is back at `head`. It only compares the pointers.
#[inline]
pub fn list_is_head(node: *const ListHead, head: *const ListHead) -> bool {
    node == head
}

/// Whether the list of `head` has exactly one node.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_is_singular(head: *const ListHead) -> bool {
    // SAFETY: the caller's contract.
    unsafe { !list_empty(head) && after(head) == before(head) }
}

/// Whether `entry` is the first node of the list of `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_is_first(entry: *const ListHead, head: *const ListHead) -> bool {
    // SAFETY: the caller's contract.
    unsafe { after(head) == entry }
}

/// Whether `entry` is the last node of the list of `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_is_last(entry: *const ListHead, head: *const ListHead) -> bool {
    // SAFETY: the caller's contract.
    unsafe { before(head) == entry }
}

/// Walks the nodes of `head`; `rev` walks from the back.
///
/// # Safety
///
/// The [module's contract](super#safety), for as long as the iterator is used. The caller may
/// unlink or free any node that it has already yielded.
#[doc(alias("list_for_each", "list_for_each_prev", "list_for_each_safe"))]
#[inline]
#[track_caller]
pub unsafe fn list_iter(head: *const ListHead) -> Iter {
    // SAFETY: the caller's contract.
    let (first, last) = unsafe { (after(head), before(head)) };
    Iter { rest: (first != head).then_some((first, last)) }
}

/// The iterator of [`list_iter`].
#[derive(Debug)]
#[must_use = "iterators are lazy"]
pub struct Iter {
    /// The first and last of the nodes still to come.
    rest: Option<(*const ListHead, *const ListHead)>,
}

impl Iterator for Iter {
    type Item = *const ListHead;

    #[inline]
    fn next(&mut self) -> Option<*const ListHead> {
        let (first, last) = self.rest?;
        // SAFETY: `list_iter`'s caller keeps the nodes still to come linked and live.
        self.rest = (first != last).then(|| (unsafe { after(first) }, last));
        Some(first)
    }
}

impl DoubleEndedIterator for Iter {
    #[inline]
    fn next_back(&mut self) -> Option<*const ListHead> {
        let (first, last) = self.rest?;
        // SAFETY: `list_iter`'s caller keeps the nodes still to come linked and live.
        self.rest = (first != last).then(|| (first, unsafe { before(last) }));
        Some(last)
    }
}

impl FusedIterator for Iter {}

/// What [`list_validate`] found. A position counts from the head, which is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Corruption {
    /// The forward link at this position is null or poison.
    Unlinked(usize),
    /// The node after this position does not point back at it.
    Mismatch(usize),
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unlinked(at) => write!(f, "list node {at} is locked, deleted or never linked"),
            Self::Mismatch(at) => write!(f, "the successor of list node {at} does not point back"),
        }
    }
}

impl core::error::Error for Corruption {}

/// Checks every link of the list of `head` in both directions, and counts its nodes.
///
/// # Errors
///
/// The first broken link. It neither panics nor loops on a broken list.
///
/// # Safety
///
/// The [module's contract](super#safety): each link is null, poison or a live node.
#[doc(alias = "list_count_nodes")]
pub unsafe fn list_validate(head: *const ListHead) -> Result<usize, Corruption> {
    let (mut node, mut position) = (head, 0);
    // A cycle that avoids the head enters some node from two sides, and one of them mismatches.
    loop {
        // SAFETY: `node` is the head, or a link that is neither null nor poison.
        let next = unsafe { (*node).next() };
        if !is_node(next) {
            return Err(Corruption::Unlinked(position));
        }
        // SAFETY: `next` is neither null nor poison.
        if unsafe { (*next).prev() } != node {
            return Err(Corruption::Mismatch(position));
        }
        if next == head {
            return Ok(position);
        }
        (node, position) = (next, position + 1);
    }
}

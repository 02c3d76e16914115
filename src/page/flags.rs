// SPDX-License-Identifier: MIT OR Apache-2.0

//! The bits of a descriptor's flag word. It is zero exactly while the frame can be claimed.

#![forbid(unsafe_code)]

/// From the claim until the release has finished with the descriptor. A tail has only this bit
/// and its page's order.
pub(crate) const CLAIMED: u32 = 1 << 0;
/// A `LockedPage` exists.
pub(crate) const LOCKED: u32 = 1 << 1;
/// Someone sleeps until `LOCKED` clears.
pub(crate) const WAITERS: u32 = 1 << 2;
/// The frame holds its data.
pub(crate) const UPTODATE: u32 = 1 << 3;
/// Accessed since the LRU last looked.
pub(crate) const REFERENCED: u32 = 1 << 4;
/// Written since the last write-back began.
pub(crate) const DIRTY: u32 = 1 << 5;
/// The page's cache lists it as dirty. It changes only under that cache's lock.
pub(crate) const TAGGED: u32 = 1 << 6;
/// Written since a migration began to copy it.
pub(crate) const WRITTEN: u32 = 1 << 7;
/// Reclaim must leave it alone.
pub(crate) const UNEVICTABLE: u32 = 1 << 8;
/// The holder of its cache's lock is waiting to take it out.
pub(crate) const LEAVING: u32 = 1 << 9;
/// Its LRU has set it aside, and wants to hear when it is unlocked or its last holder goes.
pub(crate) const WATCHED: u32 = 1 << 10;
/// With `REFERENCED`, for an adaptive LRU: accessed twice since it last looked.
pub(crate) const TWICE: u32 = 1 << 11;
/// With `TWICE`: three times or more.
pub(crate) const THRICE: u32 = 1 << 12;
/// An adaptive LRU has looked at the page, so every access from now on is a hit.
pub(crate) const SEEN: u32 = 1 << 13;
/// An adaptive LRU has had the page on its active list.
pub(crate) const PROVEN: u32 = 1 << 14;

/// One write-back that is under way. Whoever shares the page's lock can start another.
pub(crate) const ONE_WRITE: u32 = 1 << 21;
/// The count of those.
pub(crate) const WRITEBACK: u32 = 63 * ONE_WRITE;

/// The page's order is in the top five bits.
pub(super) const ORDER_SHIFT: u32 = 27;

/// The bits that count accesses.
pub(crate) const ACCESSES: u32 = REFERENCED | TWICE | THRICE;
/// What the LRU has learnt of the page's contents.
pub(crate) const USAGE: u32 = ACCESSES | SEEN | PROVEN;

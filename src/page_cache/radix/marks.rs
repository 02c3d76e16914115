// SPDX-License-Identifier: MIT OR Apache-2.0

//! A node's marks, and when they were made, so that a walk can leave out those newer than itself.

#![forbid(unsafe_code)]

use core::cell::Cell;

/// Counts the walks over a tree's marks. It stops at its maximum, where a walk leaves out nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u32);

impl Epoch {
    /// Starts the next epoch, and returns this one.
    pub(super) fn advance(&mut self) -> Self {
        core::mem::replace(self, Self(self.0.saturating_add(1)))
    }
}

/// One bit for each slot of a node.
///
/// It knows the exact age only of its oldest mark and its newest ones. So when walks overlap, one
/// may meet newer marks, but only in nodes that had a mark when it began.
#[derive(Default)]
pub(super) struct Marks {
    all: Cell<u64>,
    /// Those that were made in the epoch `latest`.
    newest: Cell<u64>,
    latest: Cell<Epoch>,
    /// When the node last went from no mark to one.
    since: Cell<Epoch>,
}

impl Marks {
    #[inline]
    pub(super) fn any_of(&self, mask: u64) -> bool {
        self.all.get() & mask != 0
    }

    #[inline]
    pub(super) fn any(&self) -> bool {
        self.any_of(u64::MAX)
    }

    /// Marks the slots of `mask`. One that is marked already keeps its age.
    pub(super) fn set(&self, mask: u64, now: Epoch) {
        let old = self.all.replace(self.all.get() | mask);
        if old == 0 {
            self.since.set(now);
        }
        if mask & !old != 0 {
            let others = if self.latest.replace(now) == now { self.newest.get() } else { 0 };
            self.newest.set(others | mask & !old);
        }
    }

    #[inline]
    pub(super) fn clear(&self, mask: u64) {
        self.all.set(self.all.get() & !mask);
    }

    /// The marks, less those that are known to have been made after `epoch`.
    pub(super) fn as_of(&self, epoch: Epoch) -> u64 {
        if self.since.get() > epoch {
            0
        } else if self.latest.get() > epoch {
            self.all.get() & !self.newest.get()
        } else {
            self.all.get()
        }
    }
}

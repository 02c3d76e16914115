// SPDX-License-Identifier: MIT OR Apache-2.0

//! The stages that a deferred object goes through.

use core::mem;

use super::retired::{Position, Retired};

/// Objects move down these queues, in order, and are free to go when they leave the last.
pub(super) struct Queues {
    /// A reader that can see these may not show yet.
    new: Retired,
    /// Admitted in this epoch: every reader that can see these shows.
    fresh: Retired,
    /// Admitted in the epoch before.
    aged: Retired,
    /// How many objects have ever left `new`.
    admitted: u64,
    /// How many objects had ever come when the latest [`Mark`] was made.
    marked: u64,
}

/// The objects that were deferred before a barrier began. Other barriers may overlap that one.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    /// How many objects had ever come.
    total: u64,
    /// The last of them, which is in `new` until that many have been admitted.
    last: Option<Position>,
}

impl Queues {
    pub(super) const fn new() -> Self {
        let (new, fresh, aged) = (Retired::new(), Retired::new(), Retired::new());
        Self { new, fresh, aged, admitted: 0, marked: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.new.len() + self.admitted_len()
    }

    pub(super) fn new_len(&self) -> usize {
        self.new.len()
    }

    pub(super) fn admitted_len(&self) -> usize {
        self.fresh.len() + self.aged.len()
    }

    /// How many new objects no barrier has been started for.
    pub(super) fn unmarked_len(&self) -> usize {
        (self.total() - self.marked.max(self.admitted)) as usize
    }

    fn total(&self) -> u64 {
        self.admitted + self.new.len() as u64
    }

    pub(super) fn push(&mut self, objects: Retired) {
        self.new.append(objects);
    }

    pub(super) fn mark(&mut self) -> Mark {
        self.marked = self.total();
        Mark { total: self.marked, last: self.new.last() }
    }

    pub(super) fn admit_all(&mut self) {
        self.admitted = self.total();
        self.fresh.append(mem::take(&mut self.new));
    }

    /// Admits what `mark` covers, unless a later mark has.
    ///
    /// # Safety
    ///
    /// `mark` is from these queues.
    pub(super) unsafe fn admit(&mut self, mark: Mark) {
        if let (Some(last), count @ 1..) = (mark.last, mark.total.saturating_sub(self.admitted)) {
            // SAFETY: objects leave `new` in order, so `last` is still there, and is number `count`.
            self.fresh.append(unsafe { self.new.take_through(last, count as usize) });
            self.admitted = mark.total;
        }
    }

    /// Moves the admitted objects on by an epoch, and returns those that have now seen two advances.
    pub(super) fn age(&mut self) -> Retired {
        mem::replace(&mut self.aged, mem::take(&mut self.fresh))
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Several locked leaves, of any spaces, that share one flush.

#![forbid(unsafe_code)]

use super::Leaf;
use crate::arch::atomic::MODELLED;
use crate::platform::CHUNK;
use crate::vm::frame::Frame;
use crate::vm::lock::{Guard, Lock};
use crate::vm::machine::Flush;
use crate::vm::{Machine, Vm};

const LEAVES: usize = if MODELLED { 2 } else { CHUNK };

/// It never waits while it has a leaf: if a lock is taken, it first flushes and unlocks them all. So
/// leaves need no order among themselves.
#[doc(alias = "mmu_gather")]
pub(in crate::vm) struct Gather<M: Machine> {
    vm: &'static Vm<M>,
    /// The first `len` are locked.
    leaves: [Option<Leaf<M>>; LEAVES],
    len: usize,
    /// What else the next flush is to cover.
    pub(in crate::vm) flush: Flush,
}

impl<M: Machine> Gather<M> {
    #[inline]
    pub(in crate::vm) fn new(vm: &'static Vm<M>) -> Self {
        Self { vm, leaves: [const { None }; LEAVES], len: 0, flush: Flush::new() }
    }

    /// Locks `table`, unless it is no live leaf.
    pub(in crate::vm) fn lock(&mut self, table: Frame<M>) -> Option<&mut Leaf<M>> {
        let is_it = |leaf: &Option<Leaf<M>>| leaf.as_ref().is_some_and(|leaf| leaf.is(table));
        if let Some(held) = self.leaves[..self.len].iter().rposition(is_it) {
            return self.leaves[held].as_mut();
        }
        // A leaf that needs no flush need not keep anyone waiting.
        if self.len != 0 && self.leaves[self.len - 1].take_if(|leaf| leaf.is_settled()).is_some() {
            self.len -= 1;
        }
        let leaf = (self.len < LEAVES).then(|| Leaf::try_lock(table)).flatten().or_else(|| {
            self.finish();
            Leaf::lock(table)
        })?;
        self.len += 1;
        Some(self.leaves[self.len - 1].insert(leaf))
    }

    /// Takes a lock that comes before the leaves'.
    pub(in crate::vm) fn read<'a, T>(
        &mut self,
        lock: &'a Lock<T, M::Platform>,
    ) -> Guard<'a, T, M::Platform, false> {
        lock.try_read().unwrap_or_else(|| {
            self.finish();
            lock.read()
        })
    }

    fn finish(&mut self) {
        let leaves = &mut self.leaves[..core::mem::take(&mut self.len)];
        leaves.iter_mut().flatten().for_each(|leaf| leaf.add_stale(&mut self.flush));
        self.flush.run(self.vm);
        leaves.iter_mut().for_each(|leaf| *leaf = None);
    }
}

impl<M: Machine> Drop for Gather<M> {
    fn drop(&mut self) {
        self.finish();
    }
}

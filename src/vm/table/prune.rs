// SPDX-License-Identifier: MIT OR Apache-2.0

//! Freeing the tables that no VMA needs, and counting the others.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{around, index, span, Leaf, Tables};
use crate::arch::atomic::Ordering::Relaxed;
use crate::vm::format::Format;
use crate::vm::frame::Frame;
use crate::vm::machine::{hull, Flush};
use crate::vm::{Machine, PAGE_SIZE};

/// Tables that have left the tree, in a chain through their descriptors.
struct Unlinked {
    first: u32,
    len: usize,
    addresses: Range<usize>,
}

impl<M: Machine> Tables<M> {
    /// Frees each table that covers some of `range` and whose addresses are `vacant`, which means
    /// that they have no VMA and no entry. The caller has the space to itself.
    #[inline]
    pub(in crate::vm) fn prune(&self, range: Range<usize>, vacant: &dyn Fn(Range<usize>) -> bool) {
        let leaf = around::<M>(range.start, 1);
        if !range.is_empty() && (range.end > leaf.end || vacant(leaf)) {
            self.prune_slowly(range, vacant);
        }
    }

    fn prune_slowly(&self, range: Range<usize>, vacant: &dyn Fn(Range<usize>) -> bool) {
        let mut unlinked = Unlinked { first: 0, len: 0, addresses: 0..0 };
        let shape = self.shape.write();
        self.unlink(self.root, Self::TOP, range, vacant, &mut unlinked);
        drop(shape);
        if unlinked.len != 0 {
            let mut flush = Flush::new();
            flush.add(&self.cpus, unlinked.addresses);
            flush.add_tables();
            flush.run(self.vm);
        }
        for _ in 0..unlinked.len {
            let table = self.vm.frame(unlinked.first as usize);
            unlinked.first = table.data().link.load(Relaxed);
            self.vm.machine.free_frame(table.number());
        }
    }

    /// Passes on each of the space's own tables that `table` leads to in `range`, with its part.
    fn each_child(
        &self,
        table: Frame<M>,
        level: u32,
        range: Range<usize>,
        mut each: impl FnMut(Frame<M>, Range<usize>),
    ) {
        let kernel = if level == Self::TOP { self.kernel } else { &[] };
        let (entries, first) = (table.entries(), index::<M>(range.start, level));
        let start = around::<M>(range.start, level).start;
        for step in 0..range.end.saturating_sub(start).div_ceil(span::<M>(level)) {
            let word = entries.load((first + step) * PAGE_SIZE, 0);
            if word != 0 && kernel.get(first + step).is_none_or(|&word| word == 0) {
                let whole = around::<M>(start + step * span::<M>(level), level);
                if let Some(child) = M::Format::decode_table(word) {
                    each(table.near(child), whole.start.max(range.start)..whole.end.min(range.end));
                }
            }
        }
    }

    /// A vacant table has no child outside `range`, or an earlier call would have freed that.
    fn unlink(
        &self,
        table: Frame<M>,
        level: u32,
        range: Range<usize>,
        vacant: &dyn Fn(Range<usize>) -> bool,
        unlinked: &mut Unlinked,
    ) {
        self.each_child(table, level, range, |child, part| {
            if level > 1 {
                self.unlink(child, level - 1, part.clone(), vacant, unlinked);
            }
            if vacant(around::<M>(part.start, level)) {
                table.entries().store(part.start, level, 0);
                if level == 1 {
                    Leaf::lock_held(child).kill();
                }
                child.data().link.store(unlinked.first, Relaxed);
                (unlinked.first, unlinked.len) = (child.number() as u32, unlinked.len + 1);
                unlinked.addresses = hull(&unlinked.addresses, part);
            }
        });
    }

    /// How many tables the space has of its own. The caller holds its lock.
    pub(in crate::vm) fn count(&self) -> usize {
        self.count_from(self.root, Self::TOP, 0..M::Format::END)
    }

    fn count_from(&self, table: Frame<M>, level: u32, range: Range<usize>) -> usize {
        let mut count = 1;
        if level != 0 {
            let add = |child, part| count += self.count_from(child, level - 1, part);
            self.each_child(table, level, range, add);
        }
        count
    }
}

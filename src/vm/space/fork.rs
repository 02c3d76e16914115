// SPDX-License-Identifier: MIT OR Apache-2.0

//! `fork`.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::area::{Area, Mode};
use super::Space;
use crate::arch::atomic::Ordering::Relaxed;
use crate::vm::anon::Name;
use crate::vm::error::Lower;
use crate::vm::format::Flags;
use crate::vm::heap::Shared;
use crate::vm::table::{each_page, Gather, Leaf, Pte, Tables, MLOCKED, WRITABLE};
use crate::vm::{Error, Machine, PAGE_SIZE};

/// What a child's entry never has of its parent's.
const LEFT_OUT: Flags = WRITABLE.with(MLOCKED, true);

impl<M: Machine> Space<M> {
    /// A new space with the same mappings. Private pages are shared until either side writes, but a
    /// pinned one is copied at once. Nothing in the child is locked in memory.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`].
    pub fn fork(&self) -> Result<Self, Error> {
        let (vm, ours) = (self.vm(), &self.0.tables);
        let tables = Tables::new(vm, ours.kernel(), ours.family)?;
        let tables = Shared::new(vm.rcu, || tables)?;
        let mut vmas = self.0.map.write();
        let map = vmas.fork(|_, area| {
            Ok(Some(Area {
                mode: Mode { locked: false, ..area.mode },
                ..area.copy(Some(&tables))?
            }))
        });
        let words = [&self.0.heap[0], &self.0.heap[1], &self.0.stack_limit, &self.0.mmap_end]
            .map(|it| it.load(Relaxed));
        let child = Self::new(map.map_err(Lower::raise)?, tables, self.0.user.clone(), words)?;

        // The child finds a file's pages by faulting. No leaf is locked while it gets its tables.
        let copied = || vmas.iter().filter(|(_, area)| !area.mode.shared || area.is_device());
        for (mut rest, _) in copied() {
            while let Some((_, part)) = ours.next_leaf(&mut rest) {
                child.0.tables.leaf_for(part.start, None)?;
            }
        }
        // Until the flush, our TLBs still write to pages that the child's entries call read-only.
        let no_visitors = child.0.tables.shut();
        let (mut gather, mut has_pins) = (Gather::new(vm), false);
        for (range, _) in copied() {
            ours.change_in(&mut gather, range, |leaf, part| {
                child.0.tables.change(part, |to, part| has_pins |= share(leaf, to, part));
            });
        }
        drop(gather);
        drop(no_visitors);
        if has_pins {
            copied().try_for_each(|(range, _)| self.copy_pinned(&child, range))?;
        }
        Ok(child)
    }

    /// Gives `child` a copy of each page that [`share`] has left exclusive.
    fn copy_pinned(&self, child: &Self, mut rest: Range<usize>) -> Result<(), Error> {
        let vm = self.vm();
        while let Some((table, part)) = self.0.tables.next_leaf(&mut rest) {
            let theirs = child.0.tables.leaf_for(part.start, None)?;
            let is_left = |&address: &usize| {
                let (leaf, to) = (Leaf::lock_held(table), Leaf::lock_held(theirs));
                leaf.get(address) != Pte::Empty && to.get(address) == Pte::Empty
            };
            for address in part.step_by(PAGE_SIZE).filter(is_left) {
                let frame = vm.allocate_frame(None)?;
                let (copy, mut to) = (frame.claim(), Leaf::lock_held(theirs));
                // It is dropped, and so flushes, before the child's is unlocked.
                let mut leaf = Leaf::lock_held(table);
                // Its pin may have ended, and the page gone to swap.
                if share(&mut leaf, &mut to, address..address + PAGE_SIZE) {
                    let page = leaf.page(address).expect("the entry has a pinned page");
                    frame.copy_page(page.frame);
                    to.map_anonymous(address, frame, copy, page.flags - MLOCKED);
                }
            }
        }
        Ok(())
    }
}

/// Gives `to` the anonymous pages, slots and borrowed frames that `from` has in `range`. It leaves
/// out pinned pages, and says whether there are any.
fn share<M: Machine>(from: &mut Leaf<M>, to: &mut Leaf<M>, range: Range<usize>) -> bool {
    let (vm, family, mut has_pins) = (from.tables().vm, from.tables().family, false);
    for address in each_page(range) {
        match from.entry(address) {
            Ok(page) if page.frame.is_shared() => to.map_too(address, &page, LEFT_OUT),
            Ok(page) if !page.frame.is_anonymous() => {}
            Ok(page) if page.frame.is_pinned() => has_pins = true,
            Ok(page) => {
                page.frame.rename(Name::Shared { family, address });
                to.map_too(address, &page, LEFT_OUT);
                from.update(address, |flags| flags - WRITABLE);
            }
            Err(Pte::Empty | Pte::Migrating) => {}
            Err(Pte::Swapped(slot)) => to.map_slot(address, vm.slot_of_entry(slot)),
            Err(Pte::Page(frame, flags)) => to.map_borrowed(address, frame, flags),
        }
    }
    has_pins
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What a file's pages lead to: its length, its views, and where its pages go when they leave.

use core::ops::{ControlFlow, Range};

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{AtomicU32, AtomicUsize};
use crate::arch::{smp_load_acquire, smp_store_release};
use crate::page_cache::{FileRef, PendingWrite};
use crate::vm::frame::{Handle, Locked, Pages};
use crate::vm::heap::{Disk, Shared};
use crate::vm::io::bytes_in;
use crate::vm::lock::Lock;
use crate::vm::rmap::SharedTables;
use crate::vm::swap::{offset_of, Slot};
use crate::vm::table::Gather;
use crate::vm::tree::{Loose, Tree};
use crate::vm::{Error, Io, Machine, Vm, PAGE_SIZE};

/// How many pages' slots are recorded together.
const GROUP: usize = 64;

/// For each page of a group, 0 or one more than its slot. Each changes under its page's lock.
type Group = [AtomicU32; GROUP];

pub(in crate::vm) type SharedInode<M> = Shared<Inode<M>, <M as Machine>::Platform>;

pub(in crate::vm) struct Inode<M: Machine> {
    pub(super) vm: &'static Vm<M>,
    /// Without one, pages go to swap.
    pub(super) disk: Option<Disk<M>>,
    len: Lock<u64, M::Platform>,
    /// The pages that `len` reaches into.
    pages: AtomicUsize,
    pub(in crate::vm) views: Lock<Views<M>, M::Platform>,
    /// By group. A page has its group before it is dirty, so writing it out needs no memory.
    slots: Lock<Tree<Group, M::Platform>, M::Platform>,
}

/// Who maps which pages of a file.
pub(in crate::vm) struct Views<M: Machine> {
    pub(in crate::vm) tree: Tree<Viewer<M>, M::Platform>,
    /// A fork's view therefore follows its parent's, so a truncation that passes the parent's too
    /// late for the copy still finds the child's.
    pub(super) next_id: u64,
}

pub(in crate::vm) struct Viewer<M: Machine> {
    pub(in crate::vm) tables: SharedTables<M>,
    /// A page's number in the space less its index in the file, wrapping.
    pub(super) shift: usize,
}

impl<M: Machine> Viewer<M> {
    pub(in crate::vm) fn address_of(&self, index: usize) -> usize {
        index.wrapping_add(self.shift).wrapping_mul(PAGE_SIZE)
    }
}

/// Leads to an [`Inode`] from one of its pages.
pub(in crate::vm) type InodeRef<M> = FileRef<Pages<M>, SharedInode<M>>;

/// The file that the locked `page` is in, and its index there.
pub(in crate::vm) fn inode_of<M: Machine>(page: &Handle<M>) -> Option<(InodeRef<M>, usize)> {
    Some((page.file()?, page.location()?.index))
}

/// How many pages `len` bytes reach into, if a file can be so long.
pub(super) fn pages_in(len: u64) -> Result<usize, Error> {
    i64::try_from(len).map_err(|_| Error::Invalid)?;
    usize::try_from(len.div_ceil(PAGE_SIZE as u64)).map_err(|_| Error::TooBig)
}

impl<M: Machine> Inode<M> {
    pub(super) fn new(vm: &'static Vm<M>, disk: Option<Disk<M>>, len: u64, pages: usize) -> Self {
        let views = Lock::new(Views { tree: Tree::new(), next_id: 0 });
        let (len, pages) = (Lock::new(len), AtomicUsize::new(pages));
        Self { vm, disk, len, pages, views, slots: Lock::new(Tree::new()) }
    }

    pub(super) fn len(&self) -> u64 {
        *self.len.read()
    }

    /// Under a leaf's lock: a truncation below this has yet to come to that leaf.
    #[inline]
    pub(super) fn pages(&self) -> usize {
        // Acquire: pairs with the release in `set_len`.
        smp_load_acquire(&self.pages)
    }

    /// `len` has passed [`pages_in`].
    pub(super) fn set_len(&self, len: u64) {
        *self.len.write() = len;
        // Release: pairs with the acquire in `pages`. Whoever sees the file grow finds what was
        // written there, and none of the pages that were cut off.
        smp_store_release(&self.pages, len.div_ceil(PAGE_SIZE as u64) as usize);
    }

    /// Empties every entry for the pages from `first` on, private copies included.
    pub(super) fn unmap_from(&self, first: usize) {
        let (views, mut gather) = (self.views.read(), Gather::new(self.vm));
        let _ = views.tree.search(&(first..usize::MAX), &mut |pages: Range<usize>, viewer| {
            let range = viewer.address_of(pages.start)..viewer.address_of(pages.end);
            viewer.tables.visit(&mut gather, range, |leaf, part| leaf.unmap(part));
            ControlFlow::<()>::Continue(())
        });
    }

    /// Runs `with` on the record of a page's slot, if its group exists.
    fn record<R>(&self, index: usize, with: impl FnOnce(&AtomicU32) -> R) -> Option<R> {
        let (groups, key) = (self.slots.read(), (index / GROUP, 0));
        let (_, group) = groups.first_from(key).filter(|(found, _)| *found == key)?;
        Some(with(&group[index % GROUP]))
    }

    pub(super) fn slot(&self, index: usize) -> Option<usize> {
        (self.record(index, |slot| slot.load(Relaxed))? as usize).checked_sub(1)
    }

    /// Frees the slot of a page that has been read back, so that a page takes room in one place.
    pub(super) fn take_back(&self, index: usize, page: &Locked<M>) {
        if let Some(slot @ 1..) = self.record(index, |slot| slot.swap(0, Relaxed)) {
            page.mark_dirty();
            drop(Slot::from_number(self.vm, slot as usize - 1));
        }
    }

    /// Frees the slots from `first` on, whose pages have left the cache.
    pub(super) fn free_slots(&self, first: usize) {
        let free = |record: &AtomicU32| {
            let slot = (record.swap(0, Relaxed) as usize).checked_sub(1);
            drop(slot.map(|slot| Slot::from_number(self.vm, slot)));
        };
        let whole = first.div_ceil(GROUP);
        (first..whole.saturating_mul(GROUP)).for_each(|index| _ = self.record(index, free));
        loop {
            let mut groups = self.slots.write();
            let Some((key, _)) = groups.first_from((whole, 0)) else { break };
            let group = groups.remove(key);
            drop(groups);
            group.iter().flat_map(Loose::value).for_each(free);
        }
    }

    /// Makes sure that the clean page at `index` can be written out once it is dirty.
    pub(in crate::vm) fn prepare_write(&self, index: usize) -> Result<(), Error> {
        if let Some(disk) = &self.disk {
            return disk.prepare_write(offset_of(index));
        }
        if self.record(index, |_| ()).is_none() {
            let group = Loose::new(self.vm.rcu, core::array::from_fn(|_| AtomicU32::new(0)))?;
            let (mut groups, key) = (self.slots.write(), (index / GROUP, 0));
            if groups.first_from(key).is_none_or(|(found, _)| found != key) {
                groups.insert(key.0..key.0 + 1, 0, group);
            }
        }
        Ok(())
    }

    /// Whether reclaim can write the locked page at `index`. If need be, that gets a slot here.
    pub(in crate::vm) fn may_write(&self, index: usize) -> bool {
        if let Some(disk) = &self.disk {
            return disk.may_write();
        }
        let Some(swap) = self.vm.swap.get().filter(|swap| swap.disk.may_write()) else {
            return false;
        };
        let give = |record: &AtomicU32| {
            let keep = |slot: Slot<M>| record.store(slot.into_number() as u32 + 1, Relaxed);
            record.load(Relaxed) != 0 || swap.allocate().map(keep).is_some()
        };
        self.record(index, give) == Some(true)
    }

    /// Starts to fill `page`, and says whether that is from swap. Past the end it is not: a truncation
    /// that has passed the page may have yet to free its slot.
    pub(super) fn read(&self, index: usize, page: Locked<M>) -> bool {
        let len = bytes_in(self.len(), index);
        match (&self.disk, self.vm.swap.get().zip(self.slot(index))) {
            (Some(disk), _) if len != 0 => {
                disk.read(Io::read(self.vm, page, offset_of(index), len))
            }
            (None, Some((swap, slot))) if len != 0 => {
                swap.read(self.vm, slot, page);
                return true;
            }
            _ => {
                self.vm.frame_of(&page).clear();
                page.mark_uptodate();
            }
        }
        false
    }

    pub(in crate::vm) fn write(&self, write: PendingWrite<Pages<M>>) {
        let index = write.location().index;
        let len = bytes_in(self.len(), index);
        match (&self.disk, self.vm.swap.get().zip(self.slot(index))) {
            // A truncation is about to take the page.
            _ if len == 0 => write.finish(true),
            (Some(disk), _) => disk.write(Io::write(self.vm, write, offset_of(index), len)),
            (None, Some((swap, slot))) => swap.write(self.vm, slot, write),
            (None, None) => write.finish(false),
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A process's memory: making it, running on it and dropping it.

mod advice;
mod area;
mod device;
mod fault;
mod fork;
mod look;
mod map;
mod options;
mod remap;
mod resolve;
mod user;

use core::fmt;
use core::ops::Range;

use area::Area;
pub use look::{Counts, Region};
pub use options::{Access, Advice, Device, Mmap, Protection, Remap};
pub use user::{FutexKey, Pinned};

use super::format::Format;
use super::heap::Shared;
use super::rmap::SharedTables;
use super::table::{Leaf, Tables};
use super::{Error, Machine, Vm, PAGE_SIZE};
use crate::address_space::{self, AddressSpace};
use crate::arch::atomic::AtomicUsize;

/// The most that a stack grows to, unless the kernel sets another limit.
const STACK_LIMIT: usize = 8 << 20;

type Map<M> = AddressSpace<Area<M>, <M as Machine>::Platform>;
type Vmas<'a, M> = address_space::Vmas<'a, Area<M>, <M as Machine>::Platform>;
type Writer<'a, M> = address_space::WriteGuard<'a, Area<M>, <M as Machine>::Platform>;

/// A handle to a process's address space. Each of its threads may have a clone.
///
/// Dropping the last handle frees everything, and allocates nothing. Every call may sleep, so none
/// is for an interrupt. Lengths are rounded up to whole pages.
#[doc(alias = "mm_struct")]
pub struct Space<M: Machine>(Shared<Process<M>, M::Platform>);

struct Process<M: Machine> {
    map: Map<M>,
    tables: SharedTables<M>,
    /// The addresses that the program may map.
    user: Range<usize>,
    /// Where the heap starts, and the break. They change under the map's write lock.
    heap: [AtomicUsize; 2],
    stack_limit: AtomicUsize,
    /// Where the search for free addresses starts, going down.
    mmap_end: AtomicUsize,
}

/// Says that a CPU may use a space, and keeps that alive. Load another root before dropping it.
#[must_use = "the CPU has left the space once this is dropped"]
pub struct Entered<M: Machine> {
    space: Space<M>,
    cpu: usize,
}

impl<M: Machine> Vm<M> {
    /// An empty space, whose program may map the addresses in `user`. The first also takes the frame
    /// of the zero page, for good.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] unless `user` is whole pages below [`Format::END`], and clear of the
    /// [kernel's entries](Self::share_kernel_entries); [`Error::OutOfMemory`].
    pub fn new_space(&'static self, user: Range<usize>) -> Result<Space<M>, Error> {
        let kernel = self.prepare_space()?;
        if !Tables::<M>::admits(kernel, &user) {
            return Err(Error::Invalid);
        }
        let tables = Tables::new(self, kernel, self.families.found())?;
        let tables = Shared::new(self.rcu, || tables)?;
        let words = [0, 0, STACK_LIMIT, user.end];
        Space::new(AddressSpace::new(self.rcu), tables, user, words)
    }
}

impl<M: Machine> Space<M> {
    fn new(
        map: Map<M>,
        tables: SharedTables<M>,
        user: Range<usize>,
        words: [usize; 4],
    ) -> Result<Self, Error> {
        let (vm, [start, end, stack_limit, mmap_end]) = (tables.vm, words.map(AtomicUsize::new));
        let process = || Process { map, tables, user, heap: [start, end], stack_limit, mmap_end };
        let space = Self(Shared::new(vm.rcu, process)?);
        vm.families.join(&space.0.tables).map(|()| space)
    }

    /// Says that `cpu` is about to run in this space, so that flushes reach it. Only then may it load
    /// the [root](Entered::root), in a way that empties its TLB of the program's entries.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if it is in this space already; [`Error::Invalid`] from
    /// [`MAX_CPUS`](super::MAX_CPUS) on.
    #[doc(alias = "switch_mm")]
    pub fn enter(&self, cpu: usize) -> Result<Entered<M>, Error> {
        self.0.tables.cpus.enter(cpu).map(|()| Entered { space: self.clone(), cpu })
    }

    #[inline]
    fn vm(&self) -> &'static Vm<M> {
        self.0.tables.vm
    }

    /// The VMAs of the program that overlap `range`.
    #[inline]
    fn areas<'a>(
        &self,
        vmas: &'a Vmas<'_, M>,
        range: &Range<usize>,
    ) -> impl Iterator<Item = (Range<usize>, &'a Area<M>)> {
        let Range { start, end } = overlap(range, &self.0.user);
        vmas.overlapping(start..end).map(move |(vma, area)| (overlap(&vma, &(start..end)), area))
    }

    /// Checks in address order that `range` is mapped, and that each VMA passes `check`.
    fn check(
        &self,
        vmas: &Vmas<'_, M>,
        range: &Range<usize>,
        mut check: impl FnMut(Range<usize>, &Area<M>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut next = range.start;
        for (part, area) in self.areas(vmas, range) {
            if part.start != next {
                break;
            }
            next = part.end;
            check(part, area)?;
        }
        (next == range.end).then_some(()).ok_or(Error::Unmapped)
    }
}

#[inline]
fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

#[inline]
fn page_of(address: usize) -> usize {
    address & !(PAGE_SIZE - 1)
}

/// `len` in whole pages. As on Linux, that is 0 if it wraps.
#[inline]
fn round_up(len: usize) -> usize {
    page_of(len.wrapping_add(PAGE_SIZE - 1))
}

/// The pages of `len` bytes from the aligned `address`. If they wrap, the error is `wraps`.
#[inline]
fn pages(address: usize, len: usize, wraps: Error) -> Result<Range<usize>, Error> {
    if address % PAGE_SIZE != 0 {
        return Err(Error::Invalid);
    }
    let end = len.checked_next_multiple_of(PAGE_SIZE).and_then(|len| address.checked_add(len));
    Ok(address..end.ok_or(wraps)?)
}

impl<M: Machine> Drop for Process<M> {
    fn drop(&mut self) {
        let tables = &self.tables;
        // A CPU that is in a space has a handle to it, so none is.
        for (mut range, _) in self.map.read().iter() {
            while let Some((table, part)) = tables.next_leaf(&mut range) {
                Leaf::lock_held(table).discard(part);
            }
        }
        tables.prune(0..M::Format::END, &|_| true);
        tables.vm.families.leave(tables);
    }
}

impl<M: Machine> Clone for Space<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Machine> Entered<M> {
    /// The number of the frame that holds the top-level table.
    pub fn root(&self) -> usize {
        self.space.0.tables.root()
    }

    /// The space that the CPU is in.
    pub fn space(&self) -> &Space<M> {
        &self.space
    }
}

impl<M: Machine> Drop for Entered<M> {
    fn drop(&mut self) {
        self.space.0.tables.cpus.leave(self.cpu);
    }
}

impl<M: Machine> fmt::Debug for Entered<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entered").field("cpu", &self.cpu).field("root", &self.root()).finish()
    }
}

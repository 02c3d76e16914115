// SPDX-License-Identifier: MIT OR Apache-2.0

//! One space's page tables.
//!
//! A table exists only while a VMA overlaps the addresses that it covers. So whoever holds a VMA, or
//! the space's lock, walks to its leaves with no further lock. Anyone else holds `shape` until it has
//! locked the leaf, or comes by way of the leaf's descriptor, which outlives it.

mod gather;
mod leaf;
mod prune;
mod pte;

use core::marker::PhantomData;
use core::ops::Range;

pub(super) use gather::Gather;
pub(super) use leaf::Leaf;
pub(super) use pte::{Pte, BORROWED, MLOCKED, RIGHTS, WRITABLE};

use super::format::Format;
use super::frame::Frame;
use super::lock::{Guard, Lock};
use super::machine::Cpus;
use super::{Abort, Error, Machine, Vm, PAGE_SIZE};
use crate::arch::atomic::{AtomicU32, AtomicUsize};
use crate::arch::{smp_load_acquire, smp_store_release, Word};

pub(super) struct Tables<M: Machine> {
    pub(super) vm: &'static Vm<M>,
    root: Frame<M>,
    /// The root's entries that are the kernel's: those that are not zero here.
    kernel: &'static [usize],
    pub(super) cpus: Cpus,
    /// The same in all spaces that descend from one by `fork`.
    pub(super) family: usize,
    /// Held alone to add or remove a table, and while a fork fills them.
    shape: Lock<(), M::Platform>,
}

/// How many entries a table has.
#[inline]
pub(super) const fn entries<M: Machine>() -> usize {
    1 << M::Format::INDEX_BITS
}

/// How many bytes an entry at `level` covers. Leaves are at level 0.
#[inline]
pub(super) const fn span<M: Machine>(level: u32) -> usize {
    PAGE_SIZE << (level * M::Format::INDEX_BITS)
}

#[inline]
pub(super) const fn index<M: Machine>(address: usize, level: u32) -> usize {
    address / span::<M>(level) % entries::<M>()
}

/// The addresses of the entry at `level` that covers `address`, less the very highest.
#[inline]
pub(super) fn around<M: Machine>(address: usize, level: u32) -> Range<usize> {
    let start = address & !(span::<M>(level) - 1);
    start..start.saturating_add(span::<M>(level))
}

/// The address of each page of the aligned `range`. It compiles to a shorter loop than `step_by`.
#[inline(always)]
pub(super) fn each_page(range: Range<usize>) -> impl Iterator<Item = usize> {
    (range.start / PAGE_SIZE..range.end / PAGE_SIZE).map(|page| page * PAGE_SIZE)
}

/// The entries of a table. Invariant: they fill a frame of a run.
struct Entries<M>(*mut u8, PhantomData<M>);

impl<M> Clone for Entries<M> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M> Copy for Entries<M> {}

impl<M: Machine> Frame<M> {
    #[inline(always)]
    fn entries(self) -> Entries<M> {
        Entries(self.as_ptr(), PhantomData)
    }
}

impl<M: Machine> Entries<M> {
    /// The entry for `address` in this table at `level`, whose entries are `W`s.
    #[inline(always)]
    fn entry<W: Word>(self, address: usize, level: u32) -> &'static W {
        assert!(entries::<M>() * size_of::<W>() <= PAGE_SIZE, "Format misuse: too many entries");
        // SAFETY: the entry is within the frame, and a table is used only atomically.
        unsafe { &*self.0.cast::<W>().add(index::<M>(address, level)) }
    }

    #[inline(always)]
    fn load(self, address: usize, level: u32) -> usize {
        #[inline(always)]
        fn load<W: Word>(entry: &W) -> W::Value {
            // Acquire: pairs with the release in `store`.
            smp_load_acquire(entry)
        }

        match M::Format::INDEX_BITS {
            10 => load::<AtomicU32>(self.entry(address, level)) as usize,
            _ => load::<AtomicUsize>(self.entry(address, level)),
        }
    }

    #[inline(always)]
    fn store(self, address: usize, level: u32, word: usize) {
        #[inline(always)]
        fn store<W: Word>(entry: &W, word: W::Value) {
            // Release: pairs with the acquire in `load`, and with the MMU's walk.
            smp_store_release(entry, word);
        }

        match M::Format::INDEX_BITS {
            10 => store::<AtomicU32>(self.entry(address, level), word as u32),
            _ => store::<AtomicUsize>(self.entry(address, level), word),
        }
    }
}

impl<M: Machine> Tables<M> {
    const TOP: u32 = M::Format::LEVELS - 1;

    pub(super) fn new(
        vm: &'static Vm<M>,
        kernel: &'static [usize],
        family: usize,
    ) -> Result<Self, Error> {
        let root = vm.allocate_frame(None)?;
        root.clear();
        for (index, &word) in kernel.iter().enumerate().filter(|(_, &word)| word != 0) {
            root.entries().store(index * PAGE_SIZE, 0, word);
        }
        Ok(Self { vm, root, kernel, cpus: Cpus::new(), family, shape: Lock::new(()) })
    }

    pub(super) fn root(&self) -> usize {
        self.root.number()
    }

    pub(super) fn kernel(&self) -> &'static [usize] {
        self.kernel
    }

    /// Whether `range` is not empty, and clear of the `kernel`'s entries and the format's end.
    pub(super) fn admits(kernel: &[usize], range: &Range<usize>) -> bool {
        let top = |address| index::<M>(address, Self::TOP);
        let is_free = |index| kernel.get(index).is_none_or(|&word| word == 0);
        !range.is_empty()
            && (range.start | range.end) % PAGE_SIZE == 0
            && range.end <= M::Format::END
            && (top(range.start)..=top(range.end - 1)).all(is_free)
    }

    #[inline(always)]
    fn child(table: Frame<M>, address: usize, level: u32) -> Option<Frame<M>> {
        M::Format::decode_table(table.entries().load(address, level)).map(|frame| table.near(frame))
    }

    /// The lowest table on the way to `address`, and its level.
    #[inline(always)]
    fn descend(&self, address: usize) -> (Frame<M>, u32) {
        let mut table = self.root;
        for level in (1..M::Format::LEVELS).rev() {
            match Self::child(table, address, level) {
                Some(child) => table = child,
                None => return (table, level),
            }
        }
        (table, 0)
    }

    /// The leaf table for `address`, in a VMA that the caller holds. It makes what is missing, and
    /// may reclaim for that.
    #[inline(always)]
    pub(super) fn leaf_for(&self, address: usize, abort: Abort<'_>) -> Result<Frame<M>, Error> {
        match self.descend(address) {
            (leaf, 0) => Ok(leaf),
            _ => self.make_leaf(address, abort),
        }
    }

    #[cold]
    #[inline(never)]
    fn make_leaf(&self, address: usize, abort: Abort<'_>) -> Result<Frame<M>, Error> {
        loop {
            self.grow(address, abort)?;
            if let (leaf, 0) = self.descend(address) {
                return Ok(leaf);
            }
        }
    }

    /// Makes every leaf for `range`. The caller has the space to itself, and prunes what it leaves
    /// without a VMA.
    pub(super) fn make_leaves(&self, mut range: Range<usize>) -> Result<(), Error> {
        while range.start < range.end {
            self.leaf_for(range.start, None)?;
            range.start = around::<M>(range.start, 1).end;
        }
        Ok(())
    }

    fn grow(&self, address: usize, abort: Abort<'_>) -> Result<(), Error> {
        let new = self.vm.allocate_frame(abort)?;
        new.clear();
        let _shape = self.shape.write();
        match self.descend(address) {
            (_, 0) => self.vm.machine.free_frame(new.number()),
            (parent, level) => {
                if level == 1 {
                    Leaf::create(new, self, around::<M>(address, 1).start);
                }
                parent.entries().store(address, level, M::Format::encode_table(new.number()));
            }
        }
        Ok(())
    }

    /// The first leaf table in `rest`, and its part of that. `rest` then starts after it.
    #[inline]
    pub(super) fn next_leaf(&self, rest: &mut Range<usize>) -> Option<(Frame<M>, Range<usize>)> {
        while rest.start < rest.end {
            let (table, level) = self.descend(rest.start);
            let start = rest.start;
            rest.start = around::<M>(start, level.max(1)).end.min(rest.end);
            if level == 0 {
                return Some((table, start..rest.start));
            }
            while rest.start < rest.end
                && index::<M>(rest.start, level) != 0
                && table.entries().load(rest.start, level) == 0
            {
                rest.start = around::<M>(rest.start, level).end;
            }
        }
        None
    }

    /// Passes on each leaf in `range` with its part of that, and flushes for many at once. The
    /// caller holds the space's lock.
    #[inline]
    pub(super) fn change(
        &self,
        mut range: Range<usize>,
        mut each: impl FnMut(&mut Leaf<M>, Range<usize>),
    ) {
        let Some((first, part)) = self.next_leaf(&mut range) else { return };
        if range.is_empty() {
            return each(&mut Leaf::lock_held(first), part);
        }
        range.start = part.start;
        self.change_in(&mut Gather::new(self.vm), range, each);
    }

    /// As [`change`](Self::change), as a part of `gather`.
    pub(super) fn change_in(
        &self,
        gather: &mut Gather<M>,
        mut range: Range<usize>,
        mut each: impl FnMut(&mut Leaf<M>, Range<usize>),
    ) {
        while let Some((table, part)) = self.next_leaf(&mut range) {
            each(gather.lock(table).expect("the leaf is kept alive"), part);
        }
    }

    /// Keeps every [`visit`](Self::visit) out. The caller allocates nothing meanwhile.
    pub(super) fn shut(&self) -> Guard<'_, (), M::Platform, true> {
        self.shape.write()
    }

    /// As [`change_in`](Self::change_in), for a caller who holds neither the space nor a VMA.
    pub(super) fn visit(
        &self,
        gather: &mut Gather<M>,
        range: Range<usize>,
        each: impl FnMut(&mut Leaf<M>, Range<usize>),
    ) {
        let _shape = gather.read(&self.shape);
        self.change_in(gather, range, each);
    }
}

impl<M: Machine> Drop for Tables<M> {
    /// The space has pruned every other table, and no CPU is in it.
    fn drop(&mut self) {
        self.vm.machine.free_frame(self.root.number());
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the layer trusts the kernel for, and which CPUs it asks to flush.

use core::ops::Range;
use core::{array, iter};

use super::format::Format;
use super::usage::Event;
use super::{Error, Vm};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{AtomicUsize, MODELLED};
use crate::arch::{smp_mb, smp_mb__after_atomic};
use crate::Platform;

/// A CPU that [enters](super::Space::enter) a space has a number below this.
pub const MAX_CPUS: usize = if MODELLED { 32 } else { 256 };

const BITS: usize = usize::BITS as usize;
const WORDS: usize = MAX_CPUS.div_ceil(BITS);

/// A kernel's frames, direct map and TLBs.
///
/// The methods run with interrupts as the caller had them, and often under a page table's lock. They
/// may spin or sleep, but must not call the [`Vm`] or wait for someone who does.
///
/// # Safety
///
/// - `Format` is what the MMU walks.
/// - A frame from [`allocate_frame`](Self::allocate_frame) is in a run that was
///   [added](Vm::add_memory), and nothing else uses it until it is freed.
/// - Each method does what it says, and [`flush`](Self::flush) does not unwind.
pub unsafe trait Machine: Sized + Sync + 'static {
    /// Its interrupt masking, CPU numbers and sleeping.
    type Platform: Platform;

    /// The layout of its page tables.
    type Format: Format;

    /// The number of a free frame, if there is one. It does not reclaim.
    fn allocate_frame(&self) -> Option<usize>;

    /// Takes a frame back. It also runs where an [`Io`](super::Io) is finished or a
    /// [`Pinned`](super::Pinned) is dropped, which may be an interrupt.
    fn free_frame(&self, frame: usize);

    /// Where the kernel can read and write `frame` for good. It is asked once for each run, whose
    /// other frames follow the first.
    fn direct_map(&self, frame: usize) -> *mut u8;

    /// Makes the CPUs forget what `flush` says, and returns when they have: every access through a
    /// forgotten entry then happens before the return. The caller's CPU may be among them.
    fn flush(&self, flush: &Flush);

    /// Makes this CPU forget its entry for `address`, which grants less than the tables now do.
    /// On riscv that may be an invalid entry above the leaves, which only a full `sfence.vma` drops.
    fn flush_local(&self, address: usize);

    /// Makes what was written to `frame` visible to every CPU's instruction fetch.
    fn sync_code(&self, frame: usize);
}

/// What some CPUs must drop from their TLBs.
#[derive(Clone, Debug)]
pub struct Flush {
    cpus: [usize; WORDS],
    range: Range<usize>,
    tables: bool,
}

impl Flush {
    /// The CPUs, in ascending order. There is at least one.
    #[inline]
    pub fn cpus(&self) -> impl Iterator<Item = usize> + '_ {
        let (mut word, mut rest) = (0, self.cpus[0]);
        iter::from_fn(move || {
            while rest == 0 {
                rest = *self.cpus.get(word + 1)?;
                word += 1;
            }
            let cpu = word * BITS + rest.trailing_zeros() as usize;
            rest &= rest - 1;
            Some(cpu)
        })
    }

    /// The addresses, in whole pages. If they are many, drop all of the program's entries.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// Whether tables are about to be freed, so that cached upper entries must go as well.
    #[inline]
    pub fn tables(&self) -> bool {
        self.tables
    }

    /// A flush of nothing.
    #[inline]
    pub(super) const fn new() -> Self {
        Self { cpus: [0; WORDS], range: 0..0, tables: false }
    }

    /// Adds `range` on the CPUs that may have cached it, once its entries have been changed.
    #[inline]
    pub(super) fn add(&mut self, cpus: &Cpus, range: Range<usize>) {
        // Pairs with the barrier in `Cpus::enter`: we see that CPU, or it sees the entries.
        smp_mb();
        for (all, word) in self.cpus.iter_mut().zip(&cpus.0) {
            // Acquire: pairs with the release in `Cpus::leave`.
            *all |= word.load(Acquire);
        }
        self.range = hull(&self.range, range);
    }

    pub(super) fn add_tables(&mut self) {
        self.tables = true;
    }

    /// Does the flush, unless no CPU needs it, and starts a new one.
    #[inline]
    pub(super) fn run(&mut self, vm: &Vm<impl Machine>) {
        if self.cpus.iter().any(|&word| word != 0) {
            vm.count(Event::Flush);
            vm.machine.flush(self);
        }
        *self = Self::new();
    }
}

/// The least range that holds both. An empty one holds nothing.
#[inline]
pub(super) fn hull(a: &Range<usize>, b: Range<usize>) -> Range<usize> {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b,
        (_, true) => a.clone(),
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}

/// The CPUs that are in one space.
pub(super) struct Cpus([AtomicUsize; WORDS]);

impl Cpus {
    pub(super) fn new() -> Self {
        Self(array::from_fn(|_| AtomicUsize::new(0)))
    }

    pub(super) fn enter(&self, cpu: usize) -> Result<(), Error> {
        let bit = 1 << (cpu % BITS);
        let old = self
            .0
            .get(cpu / BITS)
            .filter(|_| cpu < MAX_CPUS)
            .ok_or(Error::Invalid)?
            .fetch_or(bit, Relaxed);
        // Pairs with the barrier in `Flush::add`.
        smp_mb__after_atomic();
        (old & bit == 0).then_some(()).ok_or(Error::Busy)
    }

    pub(super) fn leave(&self, cpu: usize) {
        // Release: pairs with the acquire in `Flush::add`, which then spares this CPU.
        self.0[cpu / BITS].fetch_and(!(1 << (cpu % BITS)), Release);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A simulated machine, to test this layer and kernels on a host.
//!
//! Its MMU walks the real table format. Each [`Cpu`] keeps translations, tables and code in its
//! caches until they are flushed, so a missing or late flush gives a wrong byte. A free frame is
//! full of garbage. Allocations and a [`Disk`]'s transfers can be failed, stalled or put off.
//!
//! ```
//! use smp_mm::vm::sim::{Cpu, Disk, Options, Sim};
//! use smp_mm::vm::{format::Sv32, Mmap};
//!
//! let vm = Sim::<Sv32>::boot(Options::new(32));
//! vm.add_swap(Disk::default(), 256)?;
//! let space = vm.new_space(0x1_0000..0x8000_0000)?;
//! let heap = space.mmap(Mmap::anonymous(100 * 4096))?;
//!
//! let mut cpu = Cpu::enter(vm, &space, 0)?;
//! for page in 0..100 {
//!     cpu.store(heap + page * 4096, &[page as u8])?;
//! }
//! let mut byte = [0];
//! cpu.load(heap + 7 * 4096, &mut byte)?;
//! assert_eq!(byte, [7]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// This is the hardware, which no checker instruments: its atomics are `core`'s own.

mod cpu;
mod disk;
mod hook;
mod memory;
mod mmu;

pub use cpu::Cpu;
pub use disk::{Disk, Reply, Request};

use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::boxed::Box;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::vec::Vec;

use super::format::Format;
use super::{Flush, Machine, Vm};
use crate::lru::History;
use crate::sync::Rcu;
use crate::Host;
use hook::{Heap, Hook};
use memory::Memory;
use mmu::Mmu;

/// The size and kind of a [`Sim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    frames: usize,
    cpus: usize,
    hardware_bits: bool,
}

impl Options {
    /// So many frames, in two runs; 8 CPUs; hardware that sets the accessed and dirty bits.
    pub const fn new(frames: usize) -> Self {
        Self { frames, cpus: 8, hardware_bits: true }
    }

    /// Has CPUs numbered from 0 to below `cpus`.
    pub const fn cpus(self, cpus: usize) -> Self {
        Self { cpus, ..self }
    }

    /// Whether the MMU sets the accessed and dirty bits. If not, it faults where it would have.
    pub const fn hardware_bits(self, hardware_bits: bool) -> Self {
        Self { hardware_bits, ..self }
    }
}

/// What a [`Sim`] is about to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Allocate a frame.
    Frame,
    /// Allocate from the heap.
    Heap,
    /// Flush TLBs. They still hold what they held.
    Flush,
    /// Read a leaf table that a CPU has walked to. A flush of that CPU waits.
    Walk,
}

/// When a flush takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flushes {
    /// Before it returns, as it must.
    Prompt,
    /// When the next flush is asked for.
    Delayed,
    /// Never.
    Dropped,
}

/// What a [`Sim`] holds, and has done since it booted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// The frames that are not allocated.
    pub free_frames: usize,
    /// The bytes of the heap that are allocated, once RCU has freed all that it can.
    pub heap_bytes: usize,
    /// The page faults that CPUs took.
    pub faults: usize,
    /// The calls of [`Machine::flush`].
    pub flushes: usize,
    /// The CPUs that those named, summed.
    pub cpus_flushed: usize,
    /// The frames that were freed while a CPU could still reach them. Any is a bug.
    pub freed_in_use: usize,
}

/// A [`Machine`] whose page tables have the format `F`.
pub struct Sim<F> {
    mmu: Mmu,
    events: &'static Hook<Event, bool>,
    heap: &'static Heap,
    rcu: &'static Rcu<Host>,
    faults: AtomicUsize,
    format: PhantomData<fn() -> F>,
}

/// Every machine, so that a leak checker finds them in use.
static BOOTED: Mutex<Vec<&'static dyn Sync>> = Mutex::new(Vec::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl<F: Format> Sim<F> {
    /// A new machine with all its memory, and no swap. It lasts as long as the program.
    ///
    /// # Panics
    ///
    /// With fewer than two frames, or more than the format can address.
    pub fn boot(options: Options) -> &'static Vm<Self> {
        assert!(options.frames >= 2, "Sim misuse: a machine needs two frames");
        let events = forever(Hook::default());
        let heap = forever(Heap::new(events));
        let rcu = forever(Rcu::new(heap));
        let mmu =
            Mmu::new(Memory::new(options.frames), options.cpus, options.hardware_bits, events);
        let history: Vec<_> = (0..options.frames).map(|_| History::new()).collect();
        let sim = Self { mmu, events, heap, rcu, faults: AtomicUsize::new(0), format: PhantomData };
        let vm = forever(Vm::new(sim, rcu, history.leak()));
        lock(&BOOTED).push(vm);
        for run in vm.machine().mmu.memory.runs() {
            let descriptors =
                std::vec![MaybeUninit::uninit(); Vm::<Self>::bytes_for(run.len())].leak();
            // SAFETY: the run is this machine's memory, which nothing else uses.
            unsafe { vm.add_memory(run, descriptors) }.expect("Sim misuse: too many frames");
        }
        vm
    }

    /// Calls `hook` before each [`Event`], in place of any earlier hook. It may block, to choose an
    /// interleaving. If it returns false an allocation fails, and anything else goes on.
    pub fn intercept(&self, hook: impl Fn(Event) -> bool + Send + Sync + 'static) {
        self.events.set(hook);
    }

    /// Breaks or mends the flushes, to show that a test would notice.
    ///
    /// # Safety
    ///
    /// Unless they are prompt, this machine breaks the contract of [`Machine`]. A stale translation
    /// of a frame that has been freed reads garbage and writes nothing, but one that is in use at
    /// that moment races with the frame's next owner.
    pub unsafe fn set_flushes(&self, flushes: Flushes) {
        self.mmu.set_flushes(flushes);
    }

    /// The counts as they stand. It waits for RCU.
    pub fn counts(&self) -> Counts {
        // What one grace period frees can retire more.
        let mut heap_bytes = usize::MAX;
        while heap_bytes != self.heap.bytes() {
            heap_bytes = self.heap.bytes();
            self.rcu.synchronize();
        }
        let (flushes, cpus_flushed) = self.mmu.flush_counts();
        Counts {
            free_frames: self.mmu.memory.free_frames(),
            heap_bytes,
            faults: self.faults.load(Relaxed),
            flushes,
            cpus_flushed,
            freed_in_use: self.mmu.memory.freed_in_use(),
        }
    }
}

// SAFETY: each frame is handed out once until it is freed, and its memory lasts for good. The MMU
// walks `F`. A flush takes each CPU's lock, which every access holds, and empties its caches.
unsafe impl<F: Format> Machine for Sim<F> {
    type Platform = Host;
    type Format = F;

    fn allocate_frame(&self) -> Option<usize> {
        self.events.call(Event::Frame).unwrap_or(true).then(|| self.mmu.memory.allocate())?
    }

    fn free_frame(&self, frame: usize) {
        self.mmu.memory.free(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        self.mmu.memory.pointer(frame)
    }

    fn flush(&self, flush: &Flush) {
        self.events.call(Event::Flush);
        self.mmu.flush(flush.cpus().collect(), flush.range(), flush.tables());
    }

    fn flush_local(&self, address: usize) {
        if let Some(cpu) = cpu::faulting(&self.mmu) {
            self.mmu.flush_page(cpu, address);
        }
    }

    fn sync_code(&self, frame: usize) {
        self.mmu.memory.sync_code(frame);
    }
}

impl<F> fmt::Debug for Sim<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sim")
            .field("free_frames", &self.mmu.memory.free_frames())
            .finish_non_exhaustive()
    }
}

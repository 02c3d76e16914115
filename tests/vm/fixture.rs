// SPDX-License-Identifier: MIT OR Apache-2.0

//! A machine that must end as it began, processes on it, and a gate to stop a thread at.

use smp_mm::vm::format::{Entry, X86_64};
use smp_mm::vm::sim::{Counts, Cpu, Disk, Event, Options, Reply, Request, Sim};
use smp_mm::vm::{Advice, FaultError, File, Mmap, Space, Vm};
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

/// Every test uses this one, since each format is a copy of the layer to compile.
pub type Machine = Sim<X86_64>;

pub const P: usize = 4096;
pub const USER: Range<usize> = 0x1_0000..1 << 46;
/// The start of a leaf table, with room on both sides.
pub const AT: usize = 0x4000_0000;
const CPUS: usize = 256;

/// A machine with swap. Dropping it checks that nothing has leaked, or was freed under a TLB.
pub struct World {
    pub vm: &'static Vm<Machine>,
    pub swap: Disk,
    idle: Counts,
    cpus: AtomicUsize,
}

/// A space, and a CPU that is in it.
pub struct Process {
    pub cpu: Cpu<X86_64>,
    pub space: Space<Machine>,
}

/// Runs `test` on a small machine with each kind of accessed and dirty bits.
pub fn on_each_machine(test: impl Fn(&World)) {
    for hardware_bits in [true, false] {
        test(&World::new(Options::new(64).hardware_bits(hardware_bits), 1024));
    }
}

impl World {
    pub fn new(options: Options, slots: usize) -> Self {
        let (vm, swap) = (Sim::boot(options.cpus(CPUS)), Disk::default());
        vm.add_swap(swap.clone(), slots).unwrap();
        // The first space takes the zero page for good.
        drop(vm.new_space(USER).unwrap());
        Self { vm, swap, idle: vm.machine().counts(), cpus: AtomicUsize::new(0) }
    }

    pub fn process(&self) -> Process {
        self.enter(&self.vm.new_space(USER).unwrap())
    }

    /// A process with `pages` private pages at [`AT`], in each of which it has stored 1.
    pub fn process_with(&self, pages: usize) -> Process {
        let mut process = self.process();
        process.mmap(Mmap::anonymous(pages * P).fixed(AT)).unwrap();
        (0..pages).for_each(|page| process.store(AT + page * P, 1).unwrap());
        process
    }

    /// Another thread of `space`.
    pub fn enter(&self, space: &Space<Machine>) -> Process {
        let mut numbers = (0..CPUS).map(|_| self.cpus.fetch_add(1, Relaxed) % CPUS);
        let cpu = numbers.find_map(|number| Cpu::enter(self.vm, space, number).ok());
        Process { cpu: cpu.expect("a CPU is idle"), space: space.clone() }
    }

    pub fn fork(&self, parent: &Process) -> Process {
        self.enter(&parent.fork().unwrap())
    }

    pub fn file(&self, bytes: &[u8]) -> (File<Machine>, Disk) {
        let disk = Disk::new(bytes);
        (self.vm.new_file(disk.clone(), bytes.len() as u64).unwrap(), disk)
    }

    pub fn counts(&self) -> Counts {
        self.vm.machine().counts()
    }

    /// A gate at the next `event`.
    pub fn gate(&self, event: Event) -> Arc<Gate> {
        let gate = Arc::new(Gate::default());
        let inner = Arc::clone(&gate);
        self.vm.machine().intercept(move |now| {
            if now == event {
                inner.pass();
            }
            true
        });
        gate
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if thread::panicking() {
            return;
        }
        self.vm.machine().intercept(|_| true);
        let (idle, now) = (self.idle, self.counts());
        assert_eq!(now.freed_in_use, 0, "frames were freed while a CPU could reach them");
        assert_eq!(self.vm.usage().swap_used, 0, "swap slots leaked");
        assert_eq!(now.free_frames, idle.free_frames, "frames leaked");
        assert_eq!(now.heap_bytes, idle.heap_bytes, "the heap leaked");
    }
}

impl Process {
    pub fn load(&mut self, address: usize) -> Result<u8, FaultError> {
        let mut byte = [0];
        self.cpu.load(address, &mut byte).map(|()| byte[0])
    }

    pub fn store(&mut self, address: usize, byte: u8) -> Result<(), FaultError> {
        self.cpu.store(address, &[byte])
    }

    pub fn frame(&self, address: usize) -> Option<usize> {
        match self.cpu.entry(address) {
            Entry::Page { frame, .. } => Some(frame),
            _ => None,
        }
    }

    pub fn page_out(&self, address: usize, pages: usize) {
        self.madvise(address, pages * P, Advice::PageOut).unwrap();
    }
}

impl Deref for Process {
    type Target = Space<Machine>;

    fn deref(&self) -> &Space<Machine> {
        &self.space
    }
}

/// Counts the pages that are read from `disk` from now on.
pub fn count_reads(disk: &Disk) -> Arc<AtomicUsize> {
    let reads = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&reads);
    disk.intercept(move |request| {
        counter.fetch_add(usize::from(matches!(request, Request::Read(_))), Relaxed);
        Reply::Now
    });
    reads
}

/// Holds the first thread that reaches it until it is opened. Later ones pass.
#[derive(Default)]
pub struct Gate {
    /// Whether it has been reached, and whether it is open.
    state: Mutex<(bool, bool)>,
    changed: Condvar,
}

/// Opens a gate when it is dropped, so that a failed test does not hang.
pub struct Closed<'a>(&'a Gate);

impl Gate {
    pub fn pass(&self) {
        let mut state = self.state.lock().unwrap();
        if !std::mem::replace(&mut state.0, true) {
            self.changed.notify_all();
            drop(self.changed.wait_while(state, |state| !state.1));
        }
    }

    /// Waits until a thread is held.
    pub fn reached(&self) -> Closed<'_> {
        let closed = Closed(self);
        let waited = self.changed.wait_timeout_while(
            self.state.lock().unwrap(),
            Duration::from_secs(100),
            |state| !state.0,
        );
        assert!(!waited.unwrap().1.timed_out(), "no thread reached the gate");
        closed
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.0.state.lock().unwrap().1 = true;
        self.0.changed.notify_all();
    }
}

/// Gives `thread` time to end or to block, and says whether it ended. A test must be right either way.
pub fn ends<T>(thread: &ScopedJoinHandle<'_, T>) -> bool {
    (0..30).any(|_| {
        thread::sleep(Duration::from_millis(1));
        thread.is_finished()
    })
}

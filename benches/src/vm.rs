// SPDX-License-Identifier: MIT OR Apache-2.0

//! The fault, fork and unmap paths of `vm`, with no MMU: there is no trap, and a flush does nothing.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::sync::Mutex;

use smp_mm::lru::History;
use smp_mm::vm::format::Sv48;
use smp_mm::vm::{Access, Entered, Flush, Machine, Mmap, Space, Vm, PAGE_SIZE};
use smp_mm::Host;

use crate::kernel::{region, RCU};
use crate::lists::Alone;
use crate::measure::{Case, Contender, Named, Worker};

const THREADS: usize = 2;
const PAGES: usize = 16_384;
/// The pages of each mapping, which fill a leaf table.
const LEAF: usize = 512;

#[derive(Clone, Copy, PartialEq)]
enum Path {
    Fault,
    Fork,
    Unmap,
}

pub fn cases() -> Vec<Case> {
    fn locked(path: Path, pages: usize) -> Vec<Named> {
        vec![("smp-mm", ours(path, pages, false)), ("ours under one lock", ours(path, pages, true))]
    }
    fn scale(path: Path, pages: usize) -> Vec<Named> {
        vec![
            ("smp-mm", ours(path, pages, false)),
            ("ours at a tenth", ours(path, pages / 10, false)),
        ]
    }
    vec![
        Case::new("vm_fault", PAGES, [0.0; 2], |n| locked(Path::Fault, n)),
        Case::new("vm_fork", PAGES, [0.0; 2], |n| locked(Path::Fork, n)).only(1),
        Case::new("vm_unmap", PAGES, [0.0; 2], |n| locked(Path::Unmap, n)).only(1),
        Case::new("scale_vm_fault", 10 * PAGES, [0.0; 2], |n| scale(Path::Fault, n)).only(1),
        Case::new("scale_vm_fork", 10 * PAGES, [0.0; 2], |n| scale(Path::Fork, n)).only(1),
        Case::new("scale_vm_unmap", 10 * PAGES, [0.0; 2], |n| scale(Path::Unmap, n)).only(1),
    ]
}

thread_local! {
    /// The pool that this thread allocates from.
    static POOL: Cell<usize> = const { Cell::new(0) };
}

/// Memory in a pool for each thread.
struct Pools {
    /// The address of frame 0.
    memory: usize,
    /// The frames of each pool.
    each: usize,
    free: [Alone<spin::Mutex<Vec<usize>>>; THREADS],
}

// SAFETY: a frame is in one pool or in use, and its memory is never freed. No MMU walks the tables.
unsafe impl Machine for Pools {
    type Platform = Host;
    type Format = Sv48;

    fn allocate_frame(&self) -> Option<usize> {
        self.free[POOL.get()].0.lock().pop()
    }

    fn free_frame(&self, frame: usize) {
        self.free[usize::from(frame >= self.each)].0.lock().push(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.memory + frame * PAGE_SIZE)
    }

    fn flush(&self, _: &Flush) {}

    fn flush_local(&self, _: usize) {}

    fn sync_code(&self, _: usize) {}
}

fn boot(each: usize) -> &'static Vm<Pools> {
    let frames = THREADS * each;
    let layout = Layout::from_size_align(frames * PAGE_SIZE, PAGE_SIZE).unwrap();
    // SAFETY: the size is not zero.
    let memory = unsafe { alloc::alloc(layout) }.expose_provenance();
    assert_ne!(memory, 0, "the host has too little memory");
    let pools = Pools { memory, each, free: Default::default() };
    (0..frames).rev().for_each(|frame| pools.free_frame(frame));
    let history = Vec::leak((0..frames).map(|_| History::new()).collect());
    let vm = Box::leak(Box::new(Vm::new(pools, &RCU, history)));
    let descriptors = Box::leak(Box::new_uninit_slice(Vm::<Pools>::bytes_for(frames)));
    // SAFETY: the frames are that allocation's, in order.
    unsafe { vm.add_memory(0..frames, descriptors) }.unwrap();
    vm
}

/// One process, whose mappings the threads take in turns. An operation is one page.
struct Process {
    path: Path,
    entered: Entered<Pools>,
    mappings: usize,
    threads: usize,
    lock: Option<Mutex<()>>,
}

fn ours(path: Path, pages: usize, locked: bool) -> Box<dyn Contender> {
    let mappings = pages.div_ceil(LEAF);
    let space = boot(mappings * (LEAF + 4) + 16).new_space(PAGE_SIZE..1 << 46).unwrap();
    let (entered, lock) = (space.enter(0).unwrap(), locked.then(Mutex::default));
    Box::new(Process { path, entered, mappings, threads: 1, lock })
}

impl Process {
    fn call<R>(&self, call: impl FnOnce(&Space<Pools>) -> R) -> R {
        let _lock = self.lock.as_ref().map(|lock| lock.lock().unwrap());
        call(self.entered.space())
    }

    fn touch(&self, mapping: usize) {
        for address in region(mapping, LEAF).step_by(PAGE_SIZE) {
            self.call(|space| space.fault(address, Access::Write)).unwrap();
        }
    }
}

impl Contender for Process {
    fn prepare(&mut self, threads: usize) {
        self.threads = threads;
        for mapping in 0..self.mappings {
            let map = Mmap::anonymous(LEAF * PAGE_SIZE).fixed(region(mapping, LEAF).start);
            self.entered.space().mmap(map).unwrap();
            if self.path != Path::Fault {
                self.touch(mapping);
            }
        }
    }

    fn step(&self, worker: &mut Worker) -> usize {
        POOL.set(worker.id);
        let mapping = worker.steps * self.threads + worker.id;
        match self.path {
            Path::Fork => {
                drop(self.call(|space| space.fork()).unwrap());
                return self.mappings * LEAF;
            }
            _ if mapping >= self.mappings => return 0,
            Path::Fault => self.touch(mapping),
            Path::Unmap => {
                let range = region(mapping, LEAF);
                self.call(|space| space.munmap(range.start, range.len())).unwrap();
            }
        }
        LEAF
    }

    fn runs_to_the_end(&self) -> bool {
        self.path != Path::Fork
    }

    fn verify(&mut self) {
        let resident = if self.path == Path::Unmap { 0 } else { self.mappings * LEAF };
        assert_eq!(self.entered.space().counts().resident, resident);
    }
}

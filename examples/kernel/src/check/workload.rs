// SPDX-License-Identifier: MIT OR Apache-2.0

//! The random operations that every CPU runs, and the accounts at the end.

use super::chaos::{self, excusing, Sabotage, CALLS};
use super::counts::{count, Event};
use super::file::{self, SharedFile};
use super::model::PROBES;
use super::process::{Change, Process, Way, ANONYMOUS, AREA, COPIED, OWN, PAGES};
use super::{disk, watchdog};
use crate::mm::{self, Disk, Vm};
use crate::platform::Board;
use alloc::{sync::Arc, vec, vec::Vec};
use board::{cpu_count, cpu_id, println};
use core::{array, iter, mem};
use fastrand::Rng;
use smp_mm::sync::IrqMutex;
use smp_mm::vm::{Advice, Error, Machine, PAGE_SIZE};

/// The frames of memory.
pub const FRAMES: usize = 256;
/// The pages of distinct data.
pub const DATA_PAGES: usize = file::PAGES + SPACES * (OWN.end - OWN.start);

/// How many spaces CPUs choose from. A fork replaces one, which goes when its last CPU leaves.
const SPACES: usize = 4;
/// The operations that a CPU runs before it chooses again.
const SLICE: usize = 64;
/// The longest change, in pages.
const LONGEST: usize = 12;

/// All that the CPUs work on.
pub struct World<'a> {
    vm: &'static Vm,
    first_frame: usize,
    shared: &'a SharedFile,
    processes: [IrqMutex<Arc<Process<'a>>, Board>; SPACES],
}

/// The same choices on all CPUs, so that they collide. They change ten times a second.
fn fashion() -> Rng {
    Rng::with_seed(board::now().as_millis() as u64 / 100)
}

/// One of the pages that all CPUs favour just now.
fn hot_page(rng: &mut Rng) -> usize {
    let mut fashion = fashion();
    let (file, copied) = (fashion.usize(..file::PAGES), fashion.usize(COPIED));
    let anonymous = fashion.usize(ANONYMOUS);
    [file, copied - COPIED.len(), copied, anonymous, anonymous][rng.usize(..5)] ^ rng.usize(..8)
}

/// The numbers of the free frames, which stay free.
fn free_frames(vm: &Vm) -> Vec<usize> {
    let frames: Vec<usize> = iter::from_fn(|| vm.machine().allocate_frame()).collect();
    frames.iter().for_each(|&frame| vm.machine().free_frame(frame));
    frames
}

impl<'a> World<'a> {
    /// Adds swap to `vm`, which is unused so far, and makes spaces that map `shared`.
    pub fn new(vm: &'static Vm, shared: &'a SharedFile) -> Self {
        let first_frame = free_frames(vm).into_iter().min().expect("there is memory");
        // Each CPU may keep a space that has been replaced, and be making or dropping another.
        let slots = (SPACES + 2 * cpu_count()) * OWN.len();
        let swap = Disk::new(vec![0; slots * PAGE_SIZE], disk::submit_to_swap);
        swap.and_then(|swap| vm.add_swap(swap, slots)).expect("the heap has room");
        let processes = array::from_fn(|_| IrqMutex::new(Arc::new(Process::new(vm, shared))));
        Self { vm, first_frame, shared, processes }
    }

    /// Runs some operations in one of the spaces.
    pub fn time_slice(&self, rng: &mut Rng) {
        let slot = if rng.bool() { fashion().usize(..SPACES) } else { rng.usize(..SPACES) };
        let process = self.processes[slot].lock().clone();
        mm::run_in(&process.space, || {
            (0..SLICE).for_each(|_| watchdog::watch(|| self.step(&process, rng)));
        });
        watchdog::watch(|| drop(process));
    }

    fn step(&self, process: &Process<'a>, rng: &mut Rng) {
        let page = if rng.bool() { hot_page(rng) } else { rng.usize(..PAGES) };
        let pages = page..(page + rng.usize(1..=LONGEST)).min((page / AREA + 1) * AREA);
        let (probe, value) = (rng.usize(..PROBES), rng.usize(..));
        let way = [Way::Copy, Way::Pin].get(rng.usize(..24)).copied().unwrap_or(Way::Mmu);
        match rng.u16(..1024) {
            0..16 => process.change(pages, Change::Map(rng.u8(..8) != 0)),
            // Shorter, so that most pages stay mapped.
            16..23 => process.change(page..pages.end.min(page + rng.usize(1..=3)), Change::Unmap),
            23..32 => process.change(pages, Change::Protect(rng.u8(..4) != 0)),
            32..38 => {
                let advice = [Advice::DontNeed, Advice::WillNeed, Advice::PageOut][rng.usize(..3)];
                process.change(pages, Change::Advise(advice));
            }
            38..44 => process.remap(pages, value),
            44..47 => self.fork(process, rng),
            47..50 => self.shared.truncate(rng.usize(file::KEPT..file::PAGES)),
            50..53 => self.shared.truncate(file::PAGES),
            53..56 => self.shared.sync(page % file::KEPT, probe),
            56..80 => self.migrate(self.first_frame + rng.usize(..FRAMES)),
            80..500 => process.write(page, probe, value, way),
            _ => process.read(page, way),
        }
        count(Event::Operation);
        if chaos::is_on(Sabotage::Hang) && cpu_id() == cpu_count() - 1 {
            let _masked = board::interrupts::mask();
            loop {
                board::relax();
            }
        }
    }

    fn fork(&self, parent: &Process<'a>, rng: &mut Rng) {
        if let Some(child) = parent.fork(rng.usize(ANONYMOUS), rng.usize(..)) {
            let mut other = Arc::new(child);
            mem::swap(&mut *self.processes[rng.usize(..SPACES)].lock(), &mut other);
        }
    }

    fn migrate(&self, frame: usize) {
        if !chaos::is_on(Sabotage::Idle) {
            match excusing(CALLS, || self.vm.migrate(frame)) {
                Some(Ok(_)) => count(Event::Migration),
                None | Some(Err(Error::Busy | Error::Invalid)) => {}
                Some(Err(error)) => panic!("wrong result for a migration of {frame}: {error:?}"),
            }
        }
    }

    /// Reads every word once more, drops the spaces, and requires the file to be right on the disk.
    pub fn wind_down(self) {
        watchdog::watch(|| self.shared.truncate(file::PAGES));
        for process in self.processes.map(|slot| slot.lock().clone()) {
            OWN.for_each(|page| watchdog::watch(|| process.read(page, Way::Copy)));
            watchdog::watch(|| drop(process));
        }
        let last = Process::new(self.vm, self.shared);
        (0..file::PAGES).for_each(|page| watchdog::watch(|| last.read(page, Way::Copy)));
        if chaos::is_on(Sabotage::Leak) {
            mem::forget(last.pin(ANONYMOUS.start));
        }
        watchdog::watch(|| self.shared.check_disk());
    }
}

/// Requires every swap slot to be free, and every frame but the zero page's.
pub fn check_for_leaks(vm: &Vm) {
    let (frames, slots) = (FRAMES - 1 - free_frames(vm).len(), vm.usage().swap_used);
    println!("leaked: {frames} frames, {slots} swap slots");
    assert!((frames, slots) == (0, 0), "memory has leaked");
}

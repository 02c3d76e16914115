// SPDX-License-Identifier: MIT OR Apache-2.0

//! Preemptible ArceOS tasks write to a mapped file that does not fit in its share of memory.
//!
//! A write finds its VMA in an `AddressSpace` and its page in a `PageCache`, and a miss reclaims
//! from an `Lru`. Each task also write-protects a part of the mapping now and then. The faults are
//! calls: the page tables stay as ArceOS made them. `cargo xtask arceos` builds and boots it.

#![no_std]
#![no_main]

mod file;
mod memory;
mod platform;

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axstd::os::arceos::modules::axhal;
use axstd::{println, thread, vec::Vec};
use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::{sync::Rcu, Platform};

use file::BLOCKS;
use memory::{Contents, Heap, PAGE};
use platform::ArceOs;

const TASKS: usize = 8;
const ROUNDS: usize = 40;
const FAULTS_PER_ROUND: usize = 500;
/// Where the file is mapped.
const BASE: usize = 0x1000_0000;

static RCU: Rcu<ArceOs> = Rcu::new(&Heap);
static SPACE: AddressSpace<FileMap, ArceOs> = AddressSpace::new(&RCU);

static STARTED: AtomicUsize = AtomicUsize::new(0);
/// A bit for each CPU that has handled a fault.
static CPUS_SEEN: AtomicUsize = AtomicUsize::new(0);

/// A VMA's view of the file.
struct FileMap {
    first_block: usize,
    writable: bool,
}

impl Mapping for FileMap {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        Ok(Self { first_block: self.first_block + offset / PAGE, ..*self })
    }

    fn can_merge(&self, len: usize, next: &Self) -> bool {
        self.writable == next.writable && self.first_block + len / PAGE == next.first_block
    }
}

/// Handles a write to `address`, and returns whether it was allowed.
fn write_fault(address: usize) -> bool {
    let vma = SPACE.fault(address).expect("the whole file stays mapped");
    let block = vma.first_block + (address - vma.range().start) / PAGE;
    assert_eq!(block, (address - BASE) / PAGE, "a split or a merge has moved the file");
    CPUS_SEEN.fetch_or(1 << ArceOs::cpu(), Relaxed);
    if vma.writable {
        let page = file::page(block);
        Contents::of(&page).writes_to(block).fetch_add(1, Relaxed);
        page.mark_dirty();
    }
    vma.writable
}

/// Makes the task's own share of the file read-only for a while, and checks that it stays the same.
fn write_protect(task: usize) {
    const SHARE: usize = BLOCKS / TASKS;
    let set_writable = |writable| {
        let change = |_range, map: &mut FileMap| map.writable = writable;
        SPACE.write().modify(BASE + task * SHARE * PAGE, SHARE * PAGE, change).expect("mapped");
    };
    let writes = |block| Contents::of(&file::page(block)).writes_to(block).load(Relaxed);
    let total = || (task * SHARE..(task + 1) * SHARE).map(writes).sum::<usize>();

    set_writable(false);
    let before = total();
    thread::yield_now();
    assert_eq!(total(), before, "a write has got past the protection");
    set_writable(true);
}

/// Returns how many writes it has made.
fn work(task: usize) -> usize {
    // There are more tasks than CPUs and none yields here, so only preemption lets all arrive.
    STARTED.fetch_add(1, Relaxed);
    while STARTED.load(Relaxed) < TASKS {
        core::hint::spin_loop();
    }
    let mut rng = fastrand::Rng::with_seed(task as u64);
    let round = |_| {
        write_protect(task);
        (0..FAULTS_PER_ROUND).filter(|_| write_fault(BASE + rng.usize(..BLOCKS * PAGE))).count()
    };
    (0..ROUNDS).map(round).sum()
}

#[no_mangle]
fn main() {
    let whole_file = FileMap { first_block: 0, writable: true };
    SPACE.write().map(BASE, BLOCKS * PAGE, whole_file).expect("the space is empty");
    let tasks = Vec::from_iter((0..TASKS).map(|task| thread::spawn(move || work(task))));
    let writes: usize = tasks.into_iter().map(|task| task.join().expect("the task ends")).sum();

    let refused = TASKS * ROUNDS * FAULTS_PER_ROUND - writes;
    let (reclaimed, sleeps) = (file::RECLAIMED.load(Relaxed), platform::SLEEPS.load(Relaxed));
    println!("smp-mm: {TASKS} tasks, {writes} writes, {refused} refused as read-only");
    println!("smp-mm: {reclaimed} frames reclaimed, {sleeps} sleeps on a wait queue");
    assert!(writes > 0 && refused > 0 && reclaimed > 0 && sleeps > 0);
    assert_eq!(file::flush(), writes, "a write is lost");
    assert_eq!(memory::frames_in_use(), 0, "a frame has not come back");
    assert_eq!(SPACE.read().len(), 1, "the VMAs have not merged again");
    assert_eq!(CPUS_SEEN.load(Relaxed), (1 << axhal::cpu_num()) - 1, "a CPU has taken no part");
    println!("smp-mm: passed on {} cpus", axhal::cpu_num());
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A small kernel in which every CPU uses the three primitives on shared pages.
//!
//! One VMA maps a pool of pages. A fault takes the VMA's read lock and a speculative reference,
//! or brings a free page to life and puts it on the LRU. Eviction freezes a page and takes it off
//! again. Now and then a CPU write-locks the VMA.

#![cfg_attr(target_os = "none", no_std, no_main)]

use board::println;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use core::time::Duration;
use smp_mm::{list, ListHead, PageRef, VmRefcnt};

board::entry!(demo);

const RUN_TIME: Duration = Duration::from_secs(1);
/// Each CPU runs on until it has done this much of each kind of work.
const FLOOR: usize = 100;

struct Page {
    refs: PageRef,
    lru: ListHead,
    /// Stands in for the frame allocator.
    allocated: AtomicBool,
    /// Set while the page is live, and only by a CPU that has it to itself.
    filled: AtomicBool,
}

static PAGES: [Page; 64] = [const {
    Page {
        refs: PageRef::new(0),
        lru: ListHead::new(),
        allocated: AtomicBool::new(false),
        filled: AtomicBool::new(false),
    }
}; 64];
static LRU: ListHead = ListHead::empty(&LRU);
static VMA: VmRefcnt = VmRefcnt::attached();
/// Raised twice by each writer, so it is odd only while the VMA is being changed.
static VMA_VERSION: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
struct Counts {
    hits: usize,
    fills: usize,
    evictions: usize,
    vma_writes: usize,
    /// Steps that gave way to another CPU.
    retries: usize,
}

impl Counts {
    fn least(&self) -> usize {
        self.hits.min(self.fills).min(self.evictions).min(self.vma_writes)
    }
}

fn fault(page: &Page, counts: &mut Counts) {
    let Ok(_vma) = VMA.try_read() else { return counts.retries += 1 };
    if page.refs.get_speculative().is_ok() {
        assert!(page.filled.load(Relaxed), "a page was evicted under a reference");
        assert!(!page.refs.put(), "the mapping keeps a reference of its own");
        counts.hits += 1;
    } else if !page.allocated.swap(true, Acquire) {
        page.filled.store(true, Relaxed);
        // SAFETY: the page is a static, it is on no list, and no CPU walks the LRU now.
        unsafe { list::smp_list_add(&page.lru, &LRU) };
        assert!(page.refs.revive(1), "an unallocated page is live");
        counts.fills += 1;
    } else {
        counts.retries += 1;
    }
    assert!(VMA_VERSION.load(Relaxed).is_multiple_of(2), "the VMA changed under a reader");
}

fn evict(page: &Page, counts: &mut Counts) {
    let Some(frozen) = page.refs.freeze(1) else { return };
    page.filled.store(false, Relaxed);
    // SAFETY: a live page is on the LRU, and the freeze makes this its only remover.
    unsafe { list::smp_list_del(&page.lru) };
    frozen.free();
    page.allocated.store(false, Release);
    counts.evictions += 1;
}

fn change_vma(counts: &mut Counts) {
    let _vma = VMA.write();
    for _ in 0..2 {
        VMA_VERSION.store(VMA_VERSION.load(Relaxed) + 1, Relaxed);
    }
    counts.vma_writes += 1;
}

fn work(cpu: usize, end: Duration) -> Counts {
    let mut rng = fastrand::Rng::with_seed(cpu as u64);
    let mut counts = Counts::default();
    while board::now() < end || counts.least() < FLOOR {
        let page = &PAGES[rng.usize(..PAGES.len())];
        match rng.u8(..) {
            0..2 => change_vma(&mut counts),
            2..64 => evict(page, &mut counts),
            _ => fault(page, &mut counts),
        }
    }
    counts
}

fn demo() {
    let end = board::now() + RUN_TIME;
    let counts = board::on_each_cpu(|cpu| work(cpu, end));

    println!("cpu       hits      fills  evictions vma writes    retries");
    for (cpu, Counts { hits, fills, evictions, vma_writes, retries }) in counts.iter().enumerate() {
        println!("{cpu:3} {hits:10} {fills:10} {evictions:10} {vma_writes:10} {retries:10}");
    }
    let total = |count: fn(&Counts) -> usize| counts.iter().map(count).sum::<usize>();
    let resident = total(|counts| counts.fills) - total(|counts| counts.evictions);
    let live = PAGES.iter().map(|page| page.refs.count() as usize).sum();
    // SAFETY: the other CPUs have finished with the list.
    let on_lru = unsafe { list::list_validate(&LRU) }.expect("the LRU is whole");
    println!("pages: {resident} filled and not evicted, {live} referenced, {on_lru} on the LRU");
    assert_eq!((live, on_lru), (resident, resident));
    assert_eq!(VMA_VERSION.load(Relaxed), 2 * total(|counts| counts.vma_writes));
    assert_eq!(VMA.raw(), 1, "the VMA is left attached and unlocked");
    println!("demo ok: {}, {} cpus", board::ARCH, board::cpu_count());
}

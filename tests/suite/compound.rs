// SPDX-License-Identifier: MIT OR Apache-2.0

//! A file of compound pages that is larger than memory, under each locking of the LRU.

use crate::kernel::{Halting, HEAP, RCU};
use crate::support::{stress, TICK};
use alloc::boxed::Box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fastrand::Rng;
use smp_mm::lru::{Locking, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
use smp_mm::page_cache::{CacheError, Location, PageCache, ReclaimHooks};

const FRAMES: usize = 256;
const BLOCKS: usize = 4 * FRAMES;
const ORDERS: usize = 4;

type Words<const N: usize> = [AtomicUsize; N];

/// A word for each frame, for each block on the disk, and for what each block must hold. Those of a
/// page change only under its lock.
static RAM: Words<FRAMES> = [const { AtomicUsize::new(0) }; FRAMES];
static DISK: Words<BLOCKS> = [const { AtomicUsize::new(0) }; BLOCKS];
static WRITTEN: Words<BLOCKS> = [const { AtomicUsize::new(0) }; BLOCKS];

/// How often each thing has happened to a page of each order, to show that the test reaches it.
static WRITE_BACKS: Words<ORDERS> = [const { AtomicUsize::new(0) }; ORDERS];
static MIGRATIONS: Words<ORDERS> = [const { AtomicUsize::new(0) }; ORDERS];
static INTERRUPT_HITS: Words<ORDERS> = [const { AtomicUsize::new(0) }; ORDERS];

/// The table itself says which frames are free.
struct Memory;

impl Kernel for Memory {
    type Platform = Halting;
    type PageData = ();

    fn release(&self, _: Frames) {}
}

static PAGES: [Page<Memory>; FRAMES] = [const { Page::new(()) }; FRAMES];
static TABLE: FrameTable<Memory> = FrameTable::new(Memory, 0, &PAGES);

type Handle = PageHandle<Memory>;

/// The order of the page that covers `block`.
fn order_of(block: usize) -> u32 {
    (block / 8 % ORDERS) as u32
}

fn count(counts: &Words<ORDERS>, page: &Handle) {
    counts[page.frames().order() as usize].fetch_add(1, Relaxed);
}

fn memory(page: &Handle) -> &'static [AtomicUsize] {
    &RAM[page.pfn()..][..page.frames().count()]
}

fn copy(from: &[AtomicUsize], to: &[AtomicUsize]) {
    from.iter().zip(to).for_each(|(from, to)| to.store(from.load(Relaxed), Relaxed));
}

fn are_equal(a: &[AtomicUsize], b: &[AtomicUsize]) -> bool {
    a.iter().zip(b).all(|(a, b)| a.load(Relaxed) == b.load(Relaxed))
}

struct Disk;

impl ReclaimHooks<Memory> for Disk {
    fn batches(&self) -> bool {
        board::cpu_id().is_multiple_of(2)
    }

    fn write_back(&mut self, page: &LockedPage<Memory>, at: Location) -> bool {
        copy(memory(page), &DISK[at.index..]);
        count(&WRITE_BACKS, page);
        true
    }
}

/// No CPU holds more than two pages, so reclaim can always clear a run of frames.
fn allocate(lru: &'static Lru<Memory>, order: u32) -> Handle {
    let take = || (0..FRAMES).step_by(1 << order).find_map(|pfn| TABLE.claim(pfn, order).ok());
    lru.allocate(32, &mut Disk, take).expect("frames can be freed")
}

fn step(file: &PageCache<Memory>, lru: &'static Lru<Memory>, rng: &mut Rng) -> bool {
    // Half of the accesses go to a few pages, so that CPUs meet there.
    let block = if rng.bool() { rng.usize(..BLOCKS) } else { rng.usize(..32) };
    let (order, first) = (order_of(block), block >> order_of(block) << order_of(block));
    let read_in = |page: &LockedPage<Memory>| {
        copy(&DISK[first..], memory(page));
        lru.add(page)
    };
    let page = file.get_or_fill(block, || Ok(allocate(lru, order)), read_in);
    let page = page.expect("the fill works");
    page.mark_accessed();
    let by_frame = TABLE.get(page.pfn() + block - first);
    assert!(by_frame.is_ok_and(|it| it == page), "a tail leads to another page");

    let to = (rng.u8(..8) == 0).then(|| allocate(lru, order));
    let mut page = page.lock();
    assert_eq!((page.location().map(|at| at.index), page.frames().order()), (Some(first), order));
    assert!(are_equal(memory(&page), &WRITTEN[first..]), "a write is lost");
    if let Some(to) = to {
        match page.migrate(&to, |from, to| copy(memory(from), memory(to))) {
            Ok(()) => count(&MIGRATIONS, &to),
            Err(error) => assert_eq!(error, CacheError::Held),
        }
    } else if rng.bool() {
        let value = rng.usize(..);
        memory(&page)[block - first].store(value, Relaxed);
        WRITTEN[block].store(value, Relaxed);
        page.mark_dirty();
    }
    true
}

fn look_up_from_an_interrupt(file: &PageCache<Memory>) {
    let mut rng = Rng::with_seed(board::now().as_nanos() as u64);
    for block in (0..8).map(|_| rng.usize(..BLOCKS)) {
        if let Ok(page) = file.get(block) {
            assert_eq!(page.frames().order(), order_of(block), "the page is another block's");
            page.mark_accessed();
            count(&INTERRUPT_HITS, &page);
        }
    }
}

fn no_write_and_no_frame_is_lost(locking: Locking) {
    let (file, lru) = (PageCache::new(&RCU, 0), &*Box::leak(Box::new(Lru::with_locking(locking))));
    DISK.iter().enumerate().for_each(|(block, word)| word.store(block, Relaxed));
    copy(&DISK, &WRITTEN);

    let counts = [&WRITE_BACKS, &MIGRATIONS, &INTERRUPT_HITS];
    let run = || {
        while counts.iter().copied().flatten().any(|count| count.load(Relaxed) < 20) {
            stress(500, |_, rng| step(&file, lru, rng));
        }
    };
    board::with_timer(TICK, || look_up_from_an_interrupt(&file), run);
    board::println!("by order: writes, migrations, and hits in interrupts: {counts:?}");

    while lru.reclaim(usize::MAX, &mut Disk).freed != 0 {}
    assert!(file.is_empty() && are_equal(&DISK, &WRITTEN), "a write is lost");
    assert!(TABLE.claim(0, FRAMES.ilog2()).is_ok(), "a frame has leaked");
    drop(file);
    assert_eq!(HEAP.blocks(), 0, "a node has leaked");
}

fn per_page_locking_loses_no_write_and_no_frame() {
    no_write_and_no_frame_is_lost(Locking::PerPage);
}

fn batch_locking_loses_no_write_and_no_frame() {
    no_write_and_no_frame_is_lost(Locking::Batches);
}

board::tests![
    per_page_locking_loses_no_write_and_no_frame,
    batch_locking_loses_no_write_and_no_frame,
];

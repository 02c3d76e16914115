// SPDX-License-Identifier: MIT OR Apache-2.0

//! Files that are larger than memory, read and written by every CPU.

use crate::kernel::{Halting, HEAP, RCU};
use crate::support::{stress, TICK};
use alloc::vec::Vec;
use core::ops::RangeBounds;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fastrand::Rng;
use smp_mm::lru::Lru;
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
use smp_mm::page_cache::{CacheError, Location, PageCache, PendingWrite, ReclaimHooks};
use smp_mm::sync::IrqMutex;

const FRAMES: usize = 64;
/// The size of each of the two files.
const BLOCKS: usize = 4 * FRAMES;
/// Where each file starts, and how far apart its blocks are: dense and low, or sparse and high.
const SHAPES: [(usize, usize); 2] = [(0, 1), (usize::MAX - 19 * (BLOCKS - 1), 19)];

/// A frame or a disk block. Each CPU writes only its own word, and so knows what that must hold.
struct Block {
    /// Which block of the disk this is.
    name: AtomicUsize,
    words: [AtomicUsize; board::MAX_CPUS],
}

impl Block {
    const fn new() -> Self {
        Self { name: AtomicUsize::new(0), words: [const { AtomicUsize::new(0) }; board::MAX_CPUS] }
    }

    fn contents(&self) -> [usize; board::MAX_CPUS] {
        self.words.each_ref().map(|word| word.load(Relaxed))
    }

    fn copy_from(&self, other: &Self) {
        self.name.store(other.name.load(Relaxed), Relaxed);
        self.words.iter().zip(other.contents()).for_each(|(to, word)| to.store(word, Relaxed));
    }
}

static RAM: [Block; FRAMES] = [const { Block::new() }; FRAMES];
static DISK: [Block; 2 * BLOCKS] = [const { Block::new() }; 2 * BLOCKS];
/// What each CPU last wrote to each block.
static WRITTEN: [Block; 2 * BLOCKS] = [const { Block::new() }; 2 * BLOCKS];

/// It has room for every frame, so an interrupt may release one.
struct FreeList(IrqMutex<Vec<usize>, Halting>);

impl Kernel for FreeList {
    type Platform = Halting;
    type PageData = ();

    fn release(&self, frames: Frames) {
        RAM[frames.pfn()].name.store(usize::MAX, Relaxed);
        let mut free = self.0.lock();
        assert!(!free.contains(&frames.pfn()), "a frame is freed twice");
        free.push(frames.pfn());
    }
}

static PAGES: [Page<FreeList>; FRAMES] = [const { Page::new(()) }; FRAMES];
static TABLE: FrameTable<FreeList> =
    FrameTable::new(FreeList(IrqMutex::new(Vec::new())), 0, &PAGES);
static LRU: Lru<FreeList> = Lru::new();

type Handle = PageHandle<FreeList>;
type Files = [PageCache<FreeList>; 2];

/// How often each thing has happened, to show that the test reaches it.
static FILLS: AtomicUsize = AtomicUsize::new(0);
static WRITE_BACKS: AtomicUsize = AtomicUsize::new(0);
static MIGRATIONS: AtomicUsize = AtomicUsize::new(0);
static INTERRUPT_HITS: AtomicUsize = AtomicUsize::new(0);
static COMPLETIONS: AtomicUsize = AtomicUsize::new(0);

/// The writes that the next timer interrupt completes.
static QUEUE: IrqMutex<[Option<PendingWrite<FreeList>>; 8], Halting> =
    IrqMutex::new([const { None }; 8]);

fn complete(write: PendingWrite<FreeList>) {
    let succeeded = Disk.write_back(write.page(), write.location());
    write.finish(succeeded);
}

fn complete_from_an_interrupt() {
    let writes = core::mem::take(&mut *QUEUE.lock());
    COMPLETIONS.fetch_add(writes.into_iter().flatten().map(complete).count(), Relaxed);
}

struct Disk;

impl ReclaimHooks<FreeList> for Disk {
    fn batches(&self) -> bool {
        board::cpu_id().is_multiple_of(2)
    }

    fn start_write(&mut self, write: PendingWrite<FreeList>) -> Option<PendingWrite<FreeList>> {
        match QUEUE.lock().iter_mut().find(|slot| slot.is_none()) {
            Some(slot) => slot.replace(write),
            None => Some(write),
        }
    }

    fn write_back(&mut self, page: &LockedPage<FreeList>, at: Location) -> bool {
        let (file, (start, stride)) = (at.cache as usize, SHAPES[at.cache as usize]);
        DISK[file * BLOCKS + (at.index - start) / stride].copy_from(&RAM[page.pfn()]);
        WRITE_BACKS.fetch_add(1, Relaxed);
        true
    }
}

/// The cache and the index of a disk block.
fn place(files: &Files, block: usize) -> (&PageCache<FreeList>, usize) {
    let (start, stride) = SHAPES[block / BLOCKS];
    (&files[block / BLOCKS], start + block % BLOCKS * stride)
}

/// A free frame. No CPU holds more than two, so memory is never exhausted.
fn allocate() -> Handle {
    let pfn = LRU.allocate(8, &mut Disk, || TABLE.kernel().0.lock().pop());
    TABLE.claim(pfn.expect("a frame can be freed"), 0).expect("the frame is free")
}

/// How many of this CPU's writes `page` has that are not on record yet.
fn check(page: &Handle, block: usize) -> usize {
    let (frame, cpu) = (&RAM[page.pfn()], board::cpu_id());
    assert_eq!(frame.name.load(Relaxed), block, "the page is another block's");
    frame.words[cpu].load(Relaxed).wrapping_sub(WRITTEN[block].words[cpu].load(Relaxed))
}

fn look_up_from_an_interrupt(files: &Files) {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    for block in (0..8).map(|_| NEXT.fetch_add(37, Relaxed) % DISK.len()) {
        let (file, index) = place(files, block);
        if let Some(page) = file.get(index).ok().filter(Handle::is_uptodate) {
            assert!(check(&page, block) <= 1, "a write is lost");
            INTERRUPT_HITS.fetch_add(1, Relaxed);
        }
    }
}

fn sync(file: &PageCache<FreeList>, range: impl RangeBounds<usize>) {
    let write = |write| Disk.start_write(write).into_iter().for_each(complete);
    file.fsync(range, |_| (), write).expect("no write fails");
}

fn step(files: &Files, cpu: usize, rng: &mut Rng) -> bool {
    // Half of the accesses go to a few blocks, so that CPUs meet there.
    let block = if rng.bool() { rng.usize(..DISK.len()) } else { rng.usize(..8) * 61 };
    let (file, index) = place(files, block);
    let read_in = |page: &LockedPage<FreeList>| {
        RAM[page.pfn()].copy_from(&DISK[block]);
        FILLS.fetch_add(1, Relaxed);
        LRU.add(page)
    };
    let page = file.get_or_fill(index, || Ok(allocate()), read_in).expect("the fill works");
    assert_eq!(check(&page, block), 0, "a write is lost");
    page.mark_accessed();
    match rng.u8(..16) {
        0 => sync(file, index..=index.saturating_add(20)),
        1 => {
            let copy = |from: &Handle, to: &Handle| RAM[to.pfn()].copy_from(&RAM[from.pfn()]);
            let to = allocate();
            match page.lock().migrate(&to, copy) {
                Ok(()) => _ = MIGRATIONS.fetch_add(1, Relaxed),
                Err(error) => assert!(matches!(error, CacheError::Held | CacheError::Dirty)),
            }
        }
        2..8 => {
            RAM[page.pfn()].words[cpu].fetch_add(1, Relaxed);
            page.mark_dirty();
            WRITTEN[block].words[cpu].fetch_add(1, Relaxed);
        }
        _ => {}
    }
    true
}

fn files_four_times_the_size_of_memory_lose_no_write_and_no_frame() {
    let all = Vec::from_iter(TABLE.pfns());
    *TABLE.kernel().0.lock() = all;
    DISK.iter().enumerate().for_each(|(block, it)| it.name.store(block, Relaxed));
    let files = [0, 1].map(|id| PageCache::new(&RCU, id));

    let counters = [&FILLS, &WRITE_BACKS, &MIGRATIONS, &INTERRUPT_HITS, &COMPLETIONS];
    let counts = || counters.map(|it| it.load(Relaxed));
    let interrupt = || {
        look_up_from_an_interrupt(&files);
        complete_from_an_interrupt();
    };
    board::with_timer(TICK, interrupt, || {
        while counts().iter().any(|&count| count < 100) {
            stress(2000, |cpu, rng| step(&files, cpu, rng));
        }
        files.iter().for_each(|file| sync(file, ..));
    });
    board::println!("fills, writes, migrations, and in interrupts hits and writes: {:?}", counts());

    for (block, (stored, written)) in DISK.iter().zip(&WRITTEN).enumerate() {
        assert_eq!((stored.name.load(Relaxed), stored.contents()), (block, written.contents()));
    }
    // Every cached page is clean now, and must be on the LRU.
    assert_eq!(LRU.reclaim(usize::MAX, &mut Disk).written, 0);
    assert_eq!(TABLE.kernel().0.lock().len(), FRAMES, "a frame has leaked");
    drop(files);
    assert_eq!(HEAP.blocks(), 0, "a node has leaked");
}

board::tests![files_four_times_the_size_of_memory_lose_no_write_and_no_frame];

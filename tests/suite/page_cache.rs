// SPDX-License-Identifier: MIT OR Apache-2.0

//! Files that are larger than memory, read and written by every CPU.

use crate::kernel::{Halting, HEAP, RCU};
use crate::support::{stress, TICK};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fastrand::Rng;
use smp_mm::lru::Lru;
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
use smp_mm::page_cache::{CacheError, FillError, Location, PageCache, ReclaimHooks};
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

struct Disk;

impl ReclaimHooks<FreeList> for Disk {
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

/// A free frame. If there is none, it reclaims some for next time.
fn allocate() -> Result<Handle, ()> {
    let pfn = TABLE.kernel().0.lock().pop();
    pfn.map(|pfn| TABLE.claim(pfn, 0).expect("the frame is free")).ok_or_else(|| {
        LRU.reclaim(8, &mut Disk);
    })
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

fn sync(file: &PageCache<FreeList>, first: usize, limit: usize) {
    for entry in file.dirty(first..).take(limit) {
        let page = entry.expect("the range is valid").1.lock();
        let at = page.location().expect("a held page stays cached");
        page.write_back(|page| Disk.write_back(page, at).then_some(()).ok_or(())).unwrap();
    }
}

fn step(files: &Files, cpu: usize, rng: &mut Rng) -> bool {
    // Half of the accesses go to a few blocks, so that CPUs meet there.
    let block = if rng.bool() { rng.usize(..DISK.len()) } else { rng.usize(..8) * 61 };
    let (file, index) = place(files, block);
    let read_in = |page: &LockedPage<FreeList>| {
        RAM[page.pfn()].copy_from(&DISK[block]);
        FILLS.fetch_add(1, Relaxed);
        LRU.add(page).map_err(|error| panic!("{error}"))
    };
    let page = match file.get_or_fill(index, allocate, read_in) {
        Ok(page) => page,
        Err(FillError::Hook(())) => return false,
        Err(error) => panic!("{error:?}"),
    };
    assert_eq!(check(&page, block), 0, "a write is lost");
    page.mark_accessed();
    match rng.u8(..16) {
        0 => sync(file, index, 2),
        1 => {
            let copy = |from: &Handle, to: &Handle| RAM[to.pfn()].copy_from(&RAM[from.pfn()]);
            match allocate().map(|to| page.lock().migrate(&to, copy)) {
                Ok(Ok(())) => _ = MIGRATIONS.fetch_add(1, Relaxed),
                Ok(Err(error)) => assert!(matches!(error, CacheError::Held | CacheError::Dirty)),
                Err(()) => {}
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

    let counts = || [&FILLS, &WRITE_BACKS, &MIGRATIONS, &INTERRUPT_HITS].map(|it| it.load(Relaxed));
    while counts().iter().any(|&count| count < 100) {
        let work = || stress(2000, |cpu, rng| step(&files, cpu, rng));
        board::with_timer(TICK, || look_up_from_an_interrupt(&files), work);
    }
    board::println!("fills, write-backs, migrations and hits in interrupts: {:?}", counts());

    files.iter().for_each(|file| sync(file, 0, usize::MAX));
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

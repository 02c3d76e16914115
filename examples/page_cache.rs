// SPDX-License-Identifier: MIT OR Apache-2.0

//! Two threads read and write a file eight times the size of memory, through a page cache.

#![forbid(unsafe_code)]

use std::alloc::System;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;
use std::thread;

use smp_mm::lru::{History, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
use smp_mm::page_cache::{AllocateError, Location, PageCache, PendingWrite, ReclaimHooks};
use smp_mm::{sync::Rcu, Host};

const FRAMES: usize = 64;
const BLOCKS: usize = 8 * FRAMES;
const PASSES: u64 = 10;

/// The kernel's frame allocator. A frame and a disk block are one word each here.
struct FreeList(Mutex<Vec<usize>>);

impl Kernel for FreeList {
    type Platform = Host;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.0.lock().unwrap().push(frames.pfn());
    }
}

static RAM: [AtomicU64; FRAMES] = [const { AtomicU64::new(0) }; FRAMES];
static DISK: [AtomicU64; BLOCKS] = [const { AtomicU64::new(0) }; BLOCKS];

static PAGES: [Page<FreeList>; FRAMES] = [const { Page::new(()) }; FRAMES];
static TABLE: FrameTable<FreeList> = FrameTable::new(FreeList(Mutex::new(Vec::new())), 0, &PAGES);
static HISTORY: [History; FRAMES] = [const { History::new() }; FRAMES];
static LRU: Lru<FreeList> = Lru::adaptive(&HISTORY);
static RCU: Rcu<Host> = Rcu::new(&System);
static FILE: PageCache<FreeList> = PageCache::new(&RCU, 1);

struct Disk;

impl ReclaimHooks<FreeList> for Disk {
    fn write_back(&mut self, page: &LockedPage<FreeList>, at: Location) -> bool {
        DISK[at.index].store(RAM[page.pfn()].load(Relaxed), Relaxed);
        true
    }
}

/// A free frame, reclaiming if there is none.
fn allocate() -> Result<PageHandle<FreeList>, AllocateError> {
    let pfn = LRU.allocate(8, &mut Disk, || TABLE.kernel().0.lock().unwrap().pop())?;
    Ok(TABLE.claim(pfn, 0).expect("the frame is free"))
}

/// Adds one to a block of the file.
fn increment(index: usize) {
    let read_in = |page: &LockedPage<FreeList>| {
        RAM[page.pfn()].store(DISK[index].load(Relaxed), Relaxed);
        let _ = LRU.add(page); // A placeholder may be on it already.
        Ok(())
    };
    let page = FILE.get_or_fill(index, allocate, read_in).expect("the fill works");
    RAM[page.pfn()].fetch_add(1, Relaxed);
    page.mark_dirty();
    page.mark_accessed();
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    TABLE.kernel().0.lock().unwrap().extend(TABLE.pfns());
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..PASSES).for_each(|_| (0..BLOCKS).for_each(increment)));
        }
    });

    // Nothing is mapped, so there is nothing to write-protect.
    let mut synced = 0;
    let write = |write: PendingWrite<FreeList>| {
        let succeeded = Disk.write_back(write.page(), write.location());
        write.finish(succeeded);
        synced += 1;
    };
    FILE.fsync(.., |_| (), write)?;
    assert!(DISK.iter().all(|block| block.load(Relaxed) == 2 * PASSES));
    println!("{BLOCKS} blocks through {FRAMES} frames, {synced} synced at the end, no write lost");

    let dropped = FILE.truncate(..)?;
    assert_eq!(TABLE.kernel().0.lock().unwrap().len(), FRAMES);
    println!("{dropped} pages truncated, and every frame is free");
    Ok(())
}

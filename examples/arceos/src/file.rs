// SPDX-License-Identifier: MIT OR Apache-2.0

//! A file on a pretend disk, cached in far fewer frames than it has blocks.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axstd::thread;
use smp_mm::lru::{History, Lru};
use smp_mm::page::{LockedPage, PageHandle};
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};

use crate::memory::{self, Contents, Memory};
use crate::RCU;

/// The length of the file.
pub const BLOCKS: usize = 256;
/// Reclaim starts when this many frames are in use.
const WATERMARK: usize = 64;

static HISTORY: [History; BLOCKS] = [const { History::new() }; BLOCKS];
static LRU: Lru<Memory> = Lru::adaptive(&HISTORY);
static CACHE: PageCache<Memory> = PageCache::new(&RCU, 1);
static DISK: [AtomicUsize; BLOCKS] = [const { AtomicUsize::new(0) }; BLOCKS];

/// How many frames reclaim has freed.
pub static RECLAIMED: AtomicUsize = AtomicUsize::new(0);

struct WriteBack;

impl ReclaimHooks<Memory> for WriteBack {
    fn write_back(&mut self, page: &LockedPage<Memory>, at: Location) -> bool {
        DISK[at.index].store(Contents::of(page).writes_to(at.index).load(Relaxed), Relaxed);
        true
    }
}

/// The page of `block`, from the cache or else from the disk.
pub fn page(block: usize) -> PageHandle<Memory> {
    let allocate = || {
        if memory::frames_in_use() >= WATERMARK {
            RECLAIMED.fetch_add(LRU.reclaim(8, &mut WriteBack).freed, Relaxed);
        }
        Ok(memory::allocate())
    };
    let read = |page: &LockedPage<Memory>| {
        // Some reads are slow, and other tasks then sleep on the page's lock.
        if block.is_multiple_of(64) {
            thread::yield_now();
        }
        Contents::of(page).block.store(block, Relaxed);
        Contents::of(page).writes.store(DISK[block].load(Relaxed), Relaxed);
        LRU.add(page)
    };
    let page = CACHE.get_or_fill(block, allocate, read).expect("the block can be read");
    page.mark_accessed();
    page
}

/// Reclaims every page, and returns how many writes the disk then records.
pub fn flush() -> usize {
    LRU.reclaim(BLOCKS, &mut WriteBack);
    assert!(CACHE.is_empty(), "reclaim has left pages that nobody holds");
    DISK.iter().map(|writes| writes.load(Relaxed)).sum()
}

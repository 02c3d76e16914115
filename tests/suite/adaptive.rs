// SPDX-License-Identifier: MIT OR Apache-2.0

//! The adaptive policy, with every CPU streaming past a set that all of them use.

use crate::kernel::{Halting, RCU};
use crate::support::{stress, TICK};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use smp_mm::lru::{History, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page};
use smp_mm::page_cache::{FillError, Location, PageCache, ReclaimHooks};
use smp_mm::sync::IrqMutex;

const FRAMES: usize = 256;
const HOT: usize = FRAMES / 4;

/// It has room for every frame, so an interrupt may release one.
struct FreeList(IrqMutex<Vec<usize>, Halting>);

impl Kernel for FreeList {
    type Platform = Halting;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.0.lock().push(frames.pfn());
    }
}

static PAGES: [Page<FreeList>; FRAMES] = [const { Page::new(()) }; FRAMES];
static TABLE: FrameTable<FreeList> =
    FrameTable::new(FreeList(IrqMutex::new(Vec::new())), 0, &PAGES);
static HISTORY: [History; FRAMES] = [const { History::new() }; FRAMES];
static LRU: Lru<FreeList> = Lru::adaptive(&HISTORY);
static FILE: PageCache<FreeList> = PageCache::new(&RCU, 0);

struct ReadOnly;

impl ReclaimHooks<FreeList> for ReadOnly {
    fn write_back(&mut self, _: &LockedPage<FreeList>, _: Location) -> bool {
        unreachable!("no page is dirty")
    }
}

/// Reads the page at `index`, and says whether that was a hit.
fn read(index: usize) -> bool {
    let allocate = || {
        let pfn = TABLE.kernel().0.lock().pop().ok_or(())?;
        Ok(TABLE.claim(pfn, 0).expect("the frame is free"))
    };
    let mut hit = true;
    loop {
        let fill = |page: &LockedPage<FreeList>| {
            hit = false;
            LRU.add(page).map_err(|error| panic!("{error}"))
        };
        match FILE.get_or_fill(index, allocate, fill) {
            Ok(page) => break page.mark_accessed(),
            Err(FillError::Hook(())) => _ = LRU.reclaim(4, &mut ReadOnly),
            Err(error) => panic!("{error:?}"),
        }
    }
    hit
}

fn a_set_in_use_survives_a_stream_on_every_cpu() {
    let all = Vec::from_iter(TABLE.pfns());
    *TABLE.kernel().0.lock() = all;
    let [next, hits] = [const { AtomicUsize::new(0) }; 2];
    // More than a memory streams by between two reads of a hot page, so plain LRU would never hit.
    let step = |_, _: &mut _| {
        let round = next.fetch_add(1, Relaxed);
        hits.fetch_add(usize::from(read(round % HOT)), Relaxed);
        (0..4).for_each(|page| _ = read(HOT + 4 * round + page));
        true
    };
    let touch = || FILE.get(0).iter().for_each(|page| page.mark_accessed());
    let rounds = board::with_timer(TICK, touch, || stress(1000, step));
    assert!(hits.load(Relaxed) > rounds / 4 * 3, "{hits:?} hits in {rounds} reads");

    LRU.reclaim(usize::MAX, &mut ReadOnly);
    assert_eq!(TABLE.kernel().0.lock().len(), FRAMES, "a frame has leaked");
}

board::tests![a_set_in_use_survives_a_stream_on_every_cpu];

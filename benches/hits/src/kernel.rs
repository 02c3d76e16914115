// SPDX-License-Identifier: MIT OR Apache-2.0

//! The least kernel that reads a file through the real page cache, LRU and reclaim.

use std::alloc::System;
use std::sync::Mutex;

use smp_mm::lru::{History, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page};
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};
use smp_mm::{sync::Rcu, Host};

use crate::Trace;

static RCU: Rcu<Host> = Rcu::new(&System);

/// Which constructor makes the LRU.
#[derive(Clone, Copy)]
pub enum Policy {
    /// `Lru::new`.
    Classic,
    /// `Lru::adaptive`, with a `History` for each frame.
    Adaptive,
}

struct FreeList(Mutex<Vec<usize>>);

impl Kernel for FreeList {
    type Platform = Host;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.0.lock().unwrap().push(frames.pfn());
    }
}

struct ReadOnly;

impl ReclaimHooks<FreeList> for ReadOnly {
    fn write_back(&mut self, _: &LockedPage<FreeList>, _: Location) -> bool {
        unreachable!("no page is dirty")
    }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// The hits in a memory of `frames`, of which `batch` are reclaimed whenever none is free.
pub fn hits(trace: &Trace, frames: usize, policy: Policy, batch: usize) -> usize {
    let pages = Vec::from_iter((0..frames).map(|_| Page::new(()))).leak();
    let table = leak(FrameTable::new(FreeList(Mutex::new((0..frames).collect())), 0, pages));
    let lru = leak(match policy {
        Policy::Classic => Lru::new(),
        Policy::Adaptive => {
            Lru::adaptive(Vec::from_iter((0..frames).map(|_| History::new())).leak())
        }
    });
    let take = || table.kernel().0.lock().unwrap().pop();
    let allocate = || {
        let pfn = take().or_else(|| {
            lru.reclaim(batch, &mut ReadOnly);
            take()
        });
        Ok(table.claim(pfn.expect("reclaim frees a clean page"), 0).expect("the frame is free"))
    };

    let (file, mut hits) = (PageCache::new(&RCU, 0), trace.blocks().len());
    for &block in trace.blocks() {
        let fill = |page: &LockedPage<FreeList>| {
            hits -= 1;
            lru.add(page)
        };
        file.get_or_fill(block, allocate, fill).expect("the heap has room").mark_accessed();
    }
    hits
}

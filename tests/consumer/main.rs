// SPDX-License-Identifier: MIT OR Apache-2.0

//! Someone else's kernel: it depends on the crate from outside the checkout, with no features.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

#[allow(unsafe_code, reason = "the lower layers need none, and `vm` needs it for the machine")]
mod vm;

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::lru::Lru;
use smp_mm::page::{FrameTable, Frames, Kernel, Page};
use smp_mm::page_cache::PageCache;
use smp_mm::{sync::Rcu, BareMetal};

board::entry!(run);

const PAGE: usize = 4096;

struct Freed(AtomicUsize);

impl Kernel for Freed {
    type Platform = BareMetal;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.0.fetch_add(frames.count(), Relaxed);
    }
}

/// The index in the file of a VMA's first page.
struct Index(usize);

impl Mapping for Index {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        Ok(Self(self.0 + offset / PAGE))
    }
}

static PAGES: [Page<Freed>; board::MAX_CPUS] = [const { Page::new(()) }; board::MAX_CPUS];
static TABLE: FrameTable<Freed> = FrameTable::new(Freed(AtomicUsize::new(0)), 0, &PAGES);
static LRU: Lru<Freed> = Lru::new();
static RCU: Rcu<BareMetal> = Rcu::new(&board::Heap);
static FILE: PageCache<Freed> = PageCache::new(&RCU, 1);
static SPACE: AddressSpace<Index, BareMetal> = AddressSpace::new(&RCU);

fn run() {
    let address = |cpu| (cpu + 1) * PAGE;
    board::on_each_cpu(|cpu| {
        let page = TABLE.claim(cpu, 0).unwrap();
        LRU.add(&page).unwrap();
        FILE.insert(cpu, page).unwrap();
        SPACE.write().map(address(cpu), PAGE, Index(cpu)).unwrap();
    });
    board::on_each_cpu(|_| {
        for cpu in 0..board::cpu_count() {
            let vma = SPACE.fault(address(cpu)).unwrap();
            assert_eq!(FILE.get(vma.0).unwrap().pfn(), cpu);
        }
    });
    LRU.drain();
    FILE.truncate(..).unwrap();
    assert_eq!(TABLE.kernel().0.load(Relaxed), board::cpu_count());
    vm::run();
    board::println!("consumer ok");
}

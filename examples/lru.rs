// SPDX-License-Identifier: MIT OR Apache-2.0

//! Four threads share one LRU: each adds pages, comes back to some and frees others. The rest are
//! then found from the cold end, with their marks.

#![forbid(unsafe_code)]

use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use smp_mm::lru::{History, Lru, LruList};
use smp_mm::page::{FrameTable, Frames, Kernel, Page, PageHandle};

const CPUS: usize = 4;
const EACH: usize = 300;

/// A real kernel returns frames to its allocator. This one counts them.
struct Counter(AtomicUsize);

impl Kernel for Counter {
    type Platform = smp_mm::Host;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.0.fetch_add(frames.count(), Relaxed);
    }
}

static PAGES: [Page<Counter>; CPUS * EACH] = [const { Page::new(()) }; CPUS * EACH];
static TABLE: FrameTable<Counter> = FrameTable::new(Counter(AtomicUsize::new(0)), 0, &PAGES);
static HISTORY: [History; CPUS * EACH] = [const { History::new() }; CPUS * EACH];
static LRU: Lru<Counter> = Lru::adaptive(&HISTORY);

fn work(cpu: usize) -> Result<Vec<PageHandle<Counter>>, Box<dyn Error + Send + Sync>> {
    let mut pages = Vec::new();
    for pfn in cpu * EACH..(cpu + 1) * EACH {
        let page = TABLE.claim(pfn, 0)?;
        LRU.add(&page)?;
        pages.push(page);
    }
    // A hit only marks its page. Reclaim acts on that later.
    pages.iter().filter(|page| page.pfn() % 3 == 0).for_each(PageHandle::mark_accessed);
    // Dropping the last handle unlinks a page, while the other threads do the same.
    pages.retain(|page| page.pfn() % 3 != 1);
    Ok(pages)
}

fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    let workers = [0, 1, 2, 3].map(|cpu| thread::spawn(move || work(cpu)));
    let held = workers.map(|worker| worker.join().expect("a worker panicked"));
    let held = held.into_iter().collect::<Result<Vec<_>, _>>()?;
    println!("{LRU:?}, {} freed", TABLE.kernel().0.load(Relaxed));

    LRU.drain();
    let cold: Vec<_> = LRU.isolate(LruList::Inactive, usize::MAX).collect();
    assert_eq!(cold.len(), CPUS * EACH / 3 * 2);
    assert!(cold.iter().all(|page| page.is_referenced() == (page.pfn() % 3 == 0)));
    println!("{} pages isolated, half of them accessed", cold.len());

    drop((cold, held));
    assert_eq!(TABLE.kernel().0.load(Relaxed), CPUS * EACH);
    println!("all {} frames came back", CPUS * EACH);
    Ok(())
}

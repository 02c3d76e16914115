// SPDX-License-Identifier: MIT OR Apache-2.0

//! The items, LRUs and threads that these tests share.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use smp_mm::intrusive::{Batch, Link, List};
use smp_mm::list_adapter;
use smp_mm::lru::{Locking, Lru, LruList};

use crate::support::{keep, set_cpu, Checked, Handle, Memory, TestKernel};

#[derive(Debug, Default)]
pub struct Item {
    pub id: usize,
    pub link: Link,
    pub other: Link,
}

list_adapter!(pub ByLink = Item { link });
list_adapter!(pub ByOther = Item { other });

pub type Items<'a> = List<'a, ByLink, Checked>;
pub type TestLru = &'static Lru<TestKernel>;

pub const LISTS: [LruList; 2] = [LruList::Inactive, LruList::Active];

pub fn items<const N: usize>() -> [Item; N] {
    std::array::from_fn(|id| Item { id, ..Item::default() })
}

pub fn ids<'a>(items: impl IntoIterator<Item = &'a Item>) -> Vec<usize> {
    items.into_iter().map(|item| item.id).collect()
}

pub fn batch_of<'a>(items: impl IntoIterator<Item = &'a Item>) -> Batch<'a, ByLink> {
    let mut batch = Batch::new();
    items.into_iter().for_each(|item| batch.push_back(item).unwrap());
    batch
}

/// One way to run an LRU.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub locking: Locking,
    /// The number of the first CPU. With per-page locking, batch removal takes exclusive mode while
    /// all numbers are below 4, and shared mode otherwise.
    pub first_cpu: usize,
}

impl Setup {
    pub fn lru(self) -> TestLru {
        keep(Lru::with_locking(self.locking))
    }
}

/// Runs `test` on each path through the LRU, as that setup's first CPU.
pub fn for_setups(test: impl Fn(Setup)) {
    for (locking, first_cpu) in
        [(Locking::PerPage, 0), (Locking::PerPage, 8), (Locking::Batches, 0)]
    {
        let setup = Setup { locking, first_cpu };
        println!("{setup:?}");
        set_cpu(first_cpu);
        test(setup);
    }
}

/// `count` new pages on `list`, out of the buffers. The first is the coldest.
pub fn listed(memory: Memory, lru: TestLru, list: LruList, count: usize) -> Vec<Handle> {
    let pages: Vec<_> = (0..count).map(|_| memory.alloc()).collect();
    pages.iter().for_each(|page| lru.add_to(page, list).unwrap());
    lru.drain();
    pages
}

/// Empties `list`, and returns its pages, coldest first.
pub fn take_all(lru: TestLru, list: LruList) -> Vec<Handle> {
    lru.drain();
    lru.isolate(list, usize::MAX).collect()
}

/// Runs `body` on a thread for each of `cpus`, all starting together. It gets the thread's index.
pub fn on_cpus<T: Send, const N: usize>(
    cpus: [usize; N],
    body: impl Fn(usize) -> T + Sync,
) -> [T; N] {
    let start = Barrier::new(N);
    let run = |index: usize| {
        set_cpu(cpus[index]);
        start.wait();
        body(index)
    };
    thread::scope(|scope| {
        let threads: [_; N] = std::array::from_fn(|index| scope.spawn(move || run(index)));
        threads.map(|thread| thread.join().unwrap())
    })
}

/// Counts the rounds of a stress test: at least `floor`, and on for long enough to be preempted.
pub fn rounds(floor: usize) -> impl Iterator<Item = usize> {
    let end = Instant::now() + Duration::from_millis(200);
    (0..).take_while(move |&round| round < floor || round % 64 != 0 || Instant::now() < end)
}

/// Waits for another thread to make `condition` true.
#[track_caller]
pub fn wait_until(condition: impl Fn() -> bool) {
    let end = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < end, "the other thread is stuck");
        thread::yield_now();
    }
}

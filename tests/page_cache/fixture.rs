// SPDX-License-Identifier: MIT OR Apache-2.0

//! A machine for one test, and short forms of what most tests do.

use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use smp_mm::lru::Lru;
use smp_mm::page::LockedPage;
use smp_mm::page_cache::{PageCache, Pages};
use smp_mm::sync::Rcu;

use crate::support::{keep, Checked, Handle, Heap, Memory, TestKernel};

pub type Cache = PageCache<TestKernel>;
pub type Locked = LockedPage<TestKernel>;

#[derive(Clone, Copy)]
pub struct Machine {
    pub memory: Memory,
    pub heap: &'static Heap,
    pub rcu: &'static Rcu<Checked>,
    pub lru: &'static Lru<TestKernel>,
}

impl Machine {
    pub fn new(frames: usize) -> Self {
        let (heap, rcu) = Heap::with_rcu();
        Self { memory: Memory::new(frames), heap, rcu, lru: keep(Lru::new()) }
    }

    /// A machine, and an empty cache whose id is 1.
    pub fn with_cache(frames: usize) -> (Self, Cache) {
        let machine = Self::new(frames);
        (machine, machine.cache(1))
    }

    pub fn cache(self, id: u64) -> Cache {
        Cache::new(self.rcu, id)
    }

    /// An up-to-date page of `order` that holds `value`.
    pub fn compound(self, order: u32, value: u64) -> Handle {
        let page = self.memory.try_alloc(order).expect("the test has frames left");
        write(&page, value);
        page.mark_uptodate();
        page
    }

    pub fn page(self, value: u64) -> Handle {
        self.compound(0, value)
    }

    /// Caches a page that holds its own index at each of `indices`, and adds it to the LRU.
    pub fn populate(self, cache: &Cache, indices: impl IntoIterator<Item = usize>) {
        for index in indices {
            let page = self.page(index as u64);
            self.lru.add(&page).unwrap();
            cache.insert(index, page).unwrap();
        }
    }

    /// Checks that every frame and every byte has come back.
    #[track_caller]
    pub fn assert_all_free(self) {
        self.rcu.synchronize();
        assert_eq!((self.memory.in_use(), self.heap.bytes()), (0, 0), "frames and bytes leaked");
    }
}

pub fn read(page: &Handle) -> u64 {
    page.data().load(Relaxed)
}

pub fn write(page: &Handle, value: u64) {
    page.data().store(value, Relaxed);
}

pub fn copy(from: &Handle, to: &Handle) {
    write(to, read(from));
}

pub fn dirty_all(cache: &Cache) {
    cache.range(..).for_each(|entry| entry.unwrap().1.mark_dirty());
}

/// A handle to each page of `cache`.
pub fn hold_all(cache: &Cache) -> Vec<Handle> {
    cache.range(..).map(|entry| entry.unwrap().1).collect()
}

pub fn indices(pages: Pages<'_, TestKernel>) -> Vec<usize> {
    pages.map(|entry| entry.unwrap().0).collect()
}

#[track_caller]
pub fn assert_panics<R>(body: impl FnOnce() -> R) {
    assert!(catch_unwind(AssertUnwindSafe(body)).is_err(), "there was no panic");
}

/// Waits for another thread to make `done` hold. The limit only turns a hang into a failure.
#[track_caller]
pub fn wait_until(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "the other thread is stuck");
        thread::yield_now();
    }
}

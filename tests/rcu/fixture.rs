// SPDX-License-Identifier: MIT OR Apache-2.0

//! Domains on a platform that counts its barriers, and objects that count themselves.

use std::alloc::GlobalAlloc;
use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::page_cache::PageCache;
use smp_mm::sync::{Rcu, RcuHead};
use smp_mm::{CpuBarrier, Host, Platform};

use crate::support::{assert_unmasked, keep, set_cpu, Checked, Heap, Memory, TestKernel};

/// A number that threads may share.
pub const SHARED: usize = 7;
pub const PAGE: usize = 4096;

thread_local! {
    static BARRIERS: Cell<usize> = const { Cell::new(0) };
    /// Runs once, at the end of this thread's next barrier.
    pub static IN_BARRIER: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

// SAFETY: it is the host's barrier. No test gives two running threads of one domain the same number,
// but for `SHARED`.
unsafe impl CpuBarrier for Checked {
    fn barrier_on_all_cpus() {
        // Each spinning lock of the crate is held inside a section.
        assert_unmasked("a barrier");
        BARRIERS.set(BARRIERS.get() + 1);
        Host::barrier_on_all_cpus();
        IN_BARRIER.take().into_iter().for_each(|action| action());
    }

    fn is_exclusive(cpu: usize) -> bool {
        cpu != SHARED && Host::is_exclusive(0)
    }
}

/// How many barriers `body` runs on this thread.
pub fn barriers(body: impl FnOnce()) -> usize {
    let before = BARRIERS.get();
    body();
    BARRIERS.get() - before
}

/// Runs `body` on a new thread, as `cpu`.
pub fn on_cpu<T: Send>(cpu: usize, body: impl FnOnce() -> T + Send) -> T {
    let moved = || {
        set_cpu(cpu);
        body()
    };
    thread::scope(|scope| scope.spawn(moved).join().unwrap())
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

/// An object that calls `on_free` when its grace period is over.
pub fn object(on_free: impl FnOnce() + Send + 'static) -> NonNull<RcuHead> {
    #[repr(C)]
    struct Object(RcuHead, Box<dyn FnOnce() + Send>);

    unsafe fn free(head: NonNull<RcuHead>, _: &dyn GlobalAlloc) {
        assert_unmasked("a deferred free");
        // SAFETY: this is the box that `object` leaked.
        (unsafe { Box::from_raw(head.cast::<Object>().as_ptr()) }.1)();
    }

    NonNull::from(Box::leak(Box::new(Object(RcuHead::new(free), Box::new(on_free))))).cast()
}

pub fn defer<P: Platform>(rcu: &Rcu<P>, on_free: impl FnOnce() + Send + 'static) {
    // SAFETY: nobody else knows the object.
    unsafe { rcu.defer(object(on_free)) };
}

/// Counts objects that have been deferred and not yet freed.
#[derive(Default)]
pub struct Waiting(AtomicUsize);

impl Waiting {
    pub fn object(&'static self) -> NonNull<RcuHead> {
        self.0.fetch_add(1, Relaxed);
        object(|| assert_ne!(self.0.fetch_sub(1, Relaxed), 0))
    }

    pub fn defer<P: Platform>(&'static self, rcu: &Rcu<P>) {
        // SAFETY: nobody else knows the object.
        unsafe { rcu.defer(self.object()) };
    }

    pub fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// The data of a VMA that never merges.
#[derive(Debug)]
pub struct Region;

impl Mapping for Region {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(Self)
    }
}

/// A domain with its heap. The thread that makes one is CPU 0.
#[derive(Clone, Copy)]
pub struct Domain {
    pub rcu: &'static Rcu<Checked>,
    pub heap: &'static Heap,
    pub waiting: &'static Waiting,
}

impl Domain {
    fn with(new: fn(&'static (dyn GlobalAlloc + Sync)) -> Rcu<Checked>) -> Self {
        set_cpu(0);
        let heap = Heap::kept();
        Self { rcu: keep(new(heap)), heap, waiting: keep(Waiting::default()) }
    }

    pub fn symmetric() -> Self {
        Self::with(Rcu::new)
    }

    /// An asymmetric domain that no CPU has read yet.
    pub fn asymmetric() -> Self {
        Self::with(Rcu::asymmetric)
    }

    /// An asymmetric domain that another CPU has read, so each grace period needs a barrier.
    pub fn watched() -> Self {
        let domain = Self::asymmetric();
        on_cpu(63, || drop(domain.rcu.read()));
        domain
    }

    pub fn each() -> [Self; 3] {
        [Self::symmetric(), Self::asymmetric(), Self::watched()]
    }

    pub fn defer(self, objects: usize) {
        (0..objects).for_each(|_| self.waiting.defer(self.rcu));
    }

    /// A cache of `pages` pages, each in a tree node of its own.
    pub fn sparse_cache(self, memory: Memory, pages: usize) -> PageCache<TestKernel> {
        let cache = PageCache::new(self.rcu, 0);
        (0..pages).for_each(|n| cache.insert(n * 64, memory.alloc()).unwrap());
        cache
    }

    /// A space with a VMA at each of the first `vmas` pages.
    pub fn space(self, vmas: usize) -> AddressSpace<Region, Checked> {
        let space = AddressSpace::new(self.rcu);
        (0..vmas).for_each(|n| space.write().map(n * PAGE, PAGE, Region).unwrap());
        space
    }
}

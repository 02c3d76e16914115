// SPDX-License-Identifier: MIT OR Apache-2.0

//! An allocator that counts, and fails on request.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smp_mm::sync::Rcu;

use super::{is_masked, keep, Checked};

/// The system allocator, which also overwrites what is freed.
#[derive(Debug)]
pub struct Heap {
    bytes: AtomicUsize,
    calls: AtomicUsize,
    fail_at: AtomicUsize,
    limit: AtomicUsize,
}

impl Heap {
    /// A heap, and an RCU domain that allocates from it.
    pub fn with_rcu() -> (&'static Self, &'static Rcu<Checked>) {
        let heap = Self::kept();
        (heap, keep(Rcu::new(heap)))
    }

    /// A heap for the rest of the process.
    pub fn kept() -> &'static Self {
        let [bytes, calls, fail_at, limit] = [0, 0, usize::MAX, usize::MAX].map(AtomicUsize::new);
        keep(Self { bytes, calls, fail_at, limit })
    }

    /// Fails each allocation that would take the heap beyond `bytes`.
    pub fn limit_to(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    /// How many bytes are allocated.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// How many allocations have been asked for.
    pub fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    /// Lets `n` allocations succeed, and fails all after them.
    pub fn fail_after(&self, n: usize) {
        self.fail_at.store(self.calls() + n, Relaxed);
    }

    /// Cancels [`fail_after`](Self::fail_after), and says whether an allocation had failed.
    pub fn stop_failing(&self) -> bool {
        self.fail_at.swap(usize::MAX, Relaxed) < self.calls()
    }
}

/// An allocator must not unwind, so this aborts.
fn refuse_masked() {
    if is_masked() {
        eprintln!("the allocator was used with interrupts masked");
        std::process::abort();
    }
}

// SAFETY: it passes each call on to the system allocator, or fails it.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        refuse_masked();
        if self.calls.fetch_add(1, Relaxed) >= self.fail_at.load(Relaxed)
            || self.bytes() + layout.size() > self.limit.load(Relaxed)
        {
            return std::ptr::null_mut();
        }
        self.bytes.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        refuse_masked();
        self.bytes.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's contract.
        unsafe {
            memory.write_bytes(0xdb, layout.size());
            System.dealloc(memory, layout);
        }
    }
}

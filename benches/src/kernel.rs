// SPDX-License-Identifier: MIT OR Apache-2.0

//! The little that our side of each case needs from a kernel.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ops::Range;

use smp_mm::address_space::{Error, Mapping};
use smp_mm::page::{FrameTable, Frames, Kernel, Page};
use smp_mm::sync::Rcu;
use smp_mm::Host;

use crate::slabs::Slabs;

/// Each case knows which frames are free, and a claim checks that, so there is no allocator.
pub struct Bench;

impl Kernel for Bench {
    type Platform = Host;
    type PageData = usize;

    fn release(&self, _: Frames) {}
}

/// A table of `frames` frames, each with its own number as its data.
pub fn table(frames: usize) -> &'static FrameTable<Bench> {
    Box::leak(Box::new(FrameTable::new(Bench, 0, Vec::leak((0..frames).map(Page::new).collect()))))
}

/// The data of a VMA: its number. It never merges.
#[derive(Clone, Copy)]
pub struct Region(pub usize);

impl Mapping for Region {
    fn split(&self, _offset: usize) -> Result<Self, Error> {
        Ok(*self)
    }

    fn can_merge(&self, _len: usize, _next: &Self) -> bool {
        false
    }
}

/// The addresses of VMA number `n`, which has `pages` pages and a gap as large after it.
pub fn region(n: usize, pages: usize) -> Range<usize> {
    let start = (1 + 2 * n) * pages * 4096;
    start..start + pages * 4096
}

thread_local! {
    static BYTES: Cell<usize> = const { Cell::new(0) };
}

/// An allocator, with a count on each thread.
struct Counting<A>(A);

// SAFETY: it passes each call on.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Counting<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BYTES.set(BYTES.get().wrapping_add(layout.size()));
        // SAFETY: the caller's contract.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        BYTES.set(BYTES.get().wrapping_sub(layout.size()));
        // SAFETY: the caller's contract.
        unsafe { self.0.dealloc(memory, layout) }
    }
}

/// An RCU domain, which brings its allocator.
pub type Domain = &'static Rcu<Host>;

/// On the allocator that the Rust peers use.
pub static RCU: Rcu<Host> = Rcu::asymmetric(&Counting(System));
/// The same with read sections that need no barrier on all CPUs, to show what that gains.
pub static SYMMETRIC: Rcu<Host> = Rcu::new(&Counting(System));
/// On the kind of allocator that Linux's structures are given.
pub static ON_SLABS: Rcu<Host> = Rcu::asymmetric(&Counting(Slabs));

/// What `build` returns, and how many bytes of the domains that holds.
pub fn weigh<T>(build: impl FnOnce() -> T) -> (T, usize) {
    let settled = || {
        [&RCU, &SYMMETRIC, &ON_SLABS].into_iter().for_each(Rcu::synchronize);
        BYTES.get()
    };
    let before = settled();
    let built = build();
    (built, settled().wrapping_sub(before))
}

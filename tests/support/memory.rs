// SPDX-License-Identifier: MIT OR Apache-2.0

//! A kernel with a pool of frames, each of which holds one word.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::Mutex;

use smp_mm::page::{FrameTable, Frames, Kernel, Page, PageHandle};

use super::{assert_unmasked, keep, keep_boxed, Checked};

pub type Handle = PageHandle<TestKernel>;

/// Panics on a double free, and on a release with interrupts masked.
#[derive(Debug)]
pub struct TestKernel {
    free: Mutex<BTreeSet<usize>>,
    /// How many calls `release_batch` has had.
    pub batches: AtomicUsize,
}

impl Kernel for TestKernel {
    type Platform = Checked;
    /// Stands for the frame's contents.
    type PageData = AtomicU64;

    fn release(&self, frames: Frames) {
        assert_unmasked("a release");
        let mut free = self.free.lock().unwrap();
        for pfn in frames.pfn()..frames.pfn() + frames.count() {
            assert!(free.insert(pfn), "frame {pfn} is freed twice");
        }
    }

    fn release_batch(&self, batch: &[Frames]) {
        self.batches.fetch_add(1, Relaxed);
        batch.iter().for_each(|&frames| self.release(frames));
    }
}

/// A table and its allocator.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    pub table: &'static FrameTable<TestKernel>,
}

impl Memory {
    /// The number of the first frame.
    pub const FIRST: usize = 1 << 20;

    pub fn new(frames: usize) -> Self {
        let pages = keep_boxed((0..frames).map(|_| Page::default()).collect::<Box<[_]>>());
        let free = Mutex::new((Self::FIRST..Self::FIRST + frames).collect());
        let kernel = TestKernel { free, batches: AtomicUsize::new(0) };
        Self { table: keep(FrameTable::new(kernel, Self::FIRST, pages)) }
    }

    /// The lowest free page of `order`, so that a freed frame is soon reused.
    pub fn try_alloc(self, order: u32) -> Option<Handle> {
        let mut free = self.table.kernel().free.lock().unwrap();
        let run = |pfn: usize| pfn..pfn + (1 << order);
        let fits = |&pfn: &usize| {
            pfn.trailing_zeros() >= order && free.range(run(pfn)).count() == 1 << order
        };
        let pfn = free.iter().copied().find(fits)?;
        run(pfn).for_each(|pfn| assert!(free.remove(&pfn)));
        drop(free);
        Some(self.table.claim(pfn, order).expect("a free frame can be claimed"))
    }

    /// One frame.
    pub fn alloc(self) -> Handle {
        self.try_alloc(0).expect("the test has frames left")
    }

    /// How many frames have not come back.
    pub fn in_use(self) -> usize {
        self.table.pfns().len() - self.table.kernel().free.lock().unwrap().len()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page descriptors for all of memory, over ArceOS's frame allocator, and its heap.

use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axstd::os::arceos::modules::axalloc::{global_allocator, UsageKind};
use axstd::os::arceos::modules::axconfig::plat::{PHYS_MEMORY_BASE, PHYS_MEMORY_SIZE};
use axstd::os::arceos::modules::axhal::mem::{phys_to_virt, virt_to_phys};
use smp_mm::page::{FrameTable, Frames, Kernel, Page, PageHandle};

use crate::platform::ArceOs;

/// The size of a frame, and of a block of the file.
pub const PAGE: usize = 4096;
const FRAMES: usize = PHYS_MEMORY_SIZE / PAGE;

static PAGES: [Page<Memory>; FRAMES] = [const { Page::new(()) }; FRAMES];
static TABLE: FrameTable<Memory> = FrameTable::new(Memory, PHYS_MEMORY_BASE / PAGE, &PAGES);

/// Hands frames back to ArceOS.
pub struct Memory;

impl Kernel for Memory {
    type Platform = ArceOs;
    type PageData = ();

    fn release(&self, frames: Frames) {
        let start = address(frames.pfn());
        global_allocator().dealloc_pages(start, frames.count(), UsageKind::PageCache);
    }
}

fn address(pfn: usize) -> usize {
    phys_to_virt((pfn * PAGE).into()).as_usize()
}

/// A new page, with whatever its frame last held.
pub fn allocate() -> PageHandle<Memory> {
    let start = global_allocator().alloc_pages(1, PAGE, UsageKind::PageCache);
    let pfn = virt_to_phys(start.expect("a frame is free").into()).as_usize() / PAGE;
    TABLE.claim(pfn, 0).expect("a free frame has no handle")
}

/// How many frames are allocated, by ArceOS's own count.
pub fn frames_in_use() -> usize {
    global_allocator().usages().get(UsageKind::PageCache) / PAGE
}

/// What the start of a frame holds.
pub struct Contents {
    /// The block that was read into it.
    pub block: AtomicUsize,
    /// How often that block has been written.
    pub writes: AtomicUsize,
}

impl Contents {
    /// The contents of `page`'s frame.
    pub fn of(page: &PageHandle<Memory>) -> &Self {
        // SAFETY: the handle keeps the frame allocated, all memory is mapped, and any bytes are
        // valid as atomics.
        unsafe { &*(address(page.pfn()) as *const Self) }
    }

    /// The count of writes, after checking that this is `block`.
    pub fn writes_to(&self, block: usize) -> &AtomicUsize {
        assert_eq!(self.block.load(Relaxed), block, "a frame was reused under a handle");
        &self.writes
    }
}

/// ArceOS's heap. `global_allocator` is not `const`, so a static cannot name it directly.
pub struct Heap;

// SAFETY: it passes each call on to ArceOS's global allocator.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        unsafe { GlobalAlloc::alloc(global_allocator(), layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { GlobalAlloc::dealloc(global_allocator(), block, layout) }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The global allocator.

use crate::interrupts;
use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::{self, NonNull};
use spin::{mutex::SpinMutex, Once};
use talc::{base::Talc, source::Manual, DefaultBinning};

static FREE: SpinMutex<Talc<Manual, DefaultBinning>> = SpinMutex::new(Talc::new(Manual));

static SIZE: Once<usize> = Once::new();

/// The heap, which is also the global allocator. It holds all the memory above the image.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heap;

#[global_allocator]
static GLOBAL: Heap = Heap;

/// Gives `memory` to the heap.
///
/// # Safety
///
/// The memory must be mapped, and used by nothing else from now on.
pub unsafe fn init(memory: Range<usize>) {
    let start = ptr::with_exposed_provenance_mut(memory.start);
    // SAFETY: the caller gives up the memory.
    let claimed = unsafe { FREE.lock().claim(start, memory.len()) };
    claimed.expect("the machine has no memory left for a heap");
    SIZE.call_once(|| memory.len());
}

/// The bytes of memory that the heap has, in use or not.
#[cfg(target_pointer_width = "64")]
pub fn size() -> usize {
    *SIZE.wait()
}

// SAFETY: `Talc` upholds the contract, and the lock gives each call sole access to it.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let _masked = interrupts::mask();
        // SAFETY: the caller passes a layout of non-zero size.
        let block = unsafe { FREE.lock().allocate(layout) };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let _masked = interrupts::mask();
        // SAFETY: the caller passes a live block from `alloc`, with its layout.
        unsafe { FREE.lock().deallocate(block, layout) };
    }
}

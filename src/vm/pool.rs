// SPDX-License-Identifier: MIT OR Apache-2.0

//! An allocator of equal blocks, set aside so that swapping never needs the heap.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr;

use super::heap::{carve, room_for};
use super::lock::Lock;
use crate::Platform;

/// Room for a node of a page cache. A free one starts with the index of the next.
#[repr(C, align(64))]
struct Block(UnsafeCell<MaybeUninit<[u8; 640]>>);

// SAFETY: a block is used by its one owner, or under the pool's lock.
unsafe impl Sync for Block {}

pub(super) struct Pool<P> {
    blocks: &'static [Block],
    /// The index of the first free block, which is past the end if there is none.
    free: Lock<usize, P>,
}

impl<P: Platform> Pool<P> {
    pub(super) const fn bytes_for(blocks: usize) -> usize {
        room_for::<Block>(blocks)
    }

    pub(super) fn new(memory: &mut &'static mut [MaybeUninit<u8>], blocks: usize) -> Self {
        let blocks = &*carve(memory, blocks, || Block(UnsafeCell::new(MaybeUninit::uninit())));
        for (index, block) in blocks.iter().enumerate() {
            // SAFETY: the block is ours, and aligned.
            unsafe { block.0.get().cast::<usize>().write(index + 1) };
        }
        Self { blocks, free: Lock::new(0) }
    }
}

// SAFETY: a block has one owner at a time, and is given only for a layout that it fits.
unsafe impl<P: Platform> GlobalAlloc for Pool<P> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let fits = layout.size() <= size_of::<Block>() && layout.align() <= align_of::<Block>();
        let mut free = self.free.write();
        let Some(block) = self.blocks.get(*free).filter(|_| fits) else { return ptr::null_mut() };
        // SAFETY: the block is free, so it starts with an index.
        *free = unsafe { block.0.get().cast::<usize>().read() };
        block.0.get().cast()
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        let mut free = self.free.write();
        // SAFETY: the caller gives back a block of ours.
        unsafe { block.cast::<usize>().write(*free) };
        *free = (block.addr() - self.blocks.as_ptr().addr()) / size_of::<Block>();
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The allocator of `linux/runtime.h`, so that both sides of a Linux case have the same one.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::{process, ptr};

const BLOCK: usize = 256 << 10;
/// The most bytes of an object in a slab, and the alignment of a block.
const LARGEST: usize = 4096;
const WORD: usize = size_of::<usize>();

thread_local! {
    /// The free objects of each number of words, linked through their first word.
    static FREE: [Cell<*mut u8>; LARGEST / WORD + 1] =
        const { [const { Cell::new(ptr::null_mut()) }; LARGEST / WORD + 1] };
}

/// A list of free objects for each size and thread, cut from blocks that are never returned.
pub struct Slabs;

/// The words of the objects that serve `layout`, unless it is too large.
#[inline]
fn class(layout: Layout) -> Option<usize> {
    let size = layout.pad_to_align().size();
    (size <= LARGEST).then_some(size.div_ceil(WORD))
}

/// # Safety
///
/// `object` is unused, and of the list's size.
#[inline]
unsafe fn push(list: &Cell<*mut u8>, object: *mut u8) {
    // SAFETY: an object is at least an aligned word.
    unsafe { object.cast::<*mut u8>().write(list.replace(object)) };
}

#[cold]
fn refill(list: &Cell<*mut u8>, size: usize) {
    // SAFETY: the layout is not empty, and each object is a new piece of the block.
    unsafe {
        let block = System.alloc(Layout::from_size_align_unchecked(BLOCK, LARGEST));
        if block.is_null() {
            process::abort();
        }
        (0..BLOCK / size).rev().for_each(|at| push(list, block.add(at * size)));
    }
}

// SAFETY: an object lies at a multiple of its size in its block, and so of its alignment. It is on
// one list, or with one owner.
unsafe impl GlobalAlloc for Slabs {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        let Some(words) = class(layout) else { return unsafe { System.alloc(layout) } };
        FREE.with(|lists| {
            let list = &lists[words];
            if list.get().is_null() {
                refill(list, words * WORD);
            }
            // SAFETY: `push` has written the link.
            list.replace(unsafe { list.get().cast::<*mut u8>().read() })
        })
    }

    #[inline]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        match class(layout) {
            // SAFETY: `alloc` has made it in this size, and its owner is done with it.
            Some(words) => FREE.with(|lists| unsafe { push(&lists[words], object) }),
            // SAFETY: the caller's contract.
            None => unsafe { System.dealloc(object, layout) },
        }
    }
}

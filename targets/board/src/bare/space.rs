// SPDX-License-Identifier: MIT OR Apache-2.0

//! What is behind [`space`](crate::space) on bare metal, where memory is at its physical address.

pub use super::arch::{flush_tables as flush_all, flush_tlb as flush_page, sync_code};
pub use super::tables::copy_word;

use super::arch::{self, ROOT_ENTRY_SPAN, UNMAPPED};
use super::paging::root_table;
use crate::mmu::{PAGE_SIZE, WORDS};
use core::ops::Range;
use core::{array, ptr};
use spin::Once;

pub const USER: Range<usize> = UNMAPPED.start..UNMAPPED.end - PAGE_SIZE;

/// The number of the first of the frames at `memory`.
pub fn adopt(memory: *mut u8, _count: usize) -> usize {
    memory.expose_provenance() / PAGE_SIZE
}

#[inline]
pub fn direct_map(frame: usize) -> *mut u8 {
    ptr::with_exposed_provenance_mut(frame * PAGE_SIZE)
}

pub fn kernel_entries() -> &'static [usize] {
    static ENTRIES: Once<[usize; WORDS]> = Once::new();
    let free = UNMAPPED.start / ROOT_ENTRY_SPAN..UNMAPPED.end / ROOT_ENTRY_SPAN;
    // SAFETY: the root has that many entries.
    let entry = |index| unsafe { root_table().add(index).read_volatile() };
    ENTRIES
        .call_once(|| array::from_fn(|index| if free.contains(&index) { 0 } else { entry(index) }))
}

/// # Safety
///
/// As [`space::load_root`](crate::space::load_root).
#[inline]
pub unsafe fn load_root(root: Option<usize>) {
    // SAFETY: the caller's contract.
    unsafe { arch::load_root(root.map_or(root_table().addr(), |frame| frame * PAGE_SIZE)) }
}

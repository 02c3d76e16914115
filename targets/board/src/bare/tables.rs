// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page tables behind [`mmu`](crate::mmu). `page_table_entry` encodes their entries.

pub use super::arch::flush_tlb;

use super::arch::{Entry, ROOT_ENTRY_SPAN, UNMAPPED};
use super::paging::{flush_tables, root_table};
use crate::mmu::{Frame, PAGES, PAGE_SIZE, WORDS};
use core::ptr;
use core::sync::atomic::Ordering::Release;
use page_table_entry::{GenericPTE, MappingFlags};

/// The start of the window. On riscv32 it fills all four of these root entries.
pub const START: usize = UNMAPPED.end - 4 * ROOT_ENTRY_SPAN;

/// The tables between the root and the leaves, of which a machine uses up to two.
static MIDDLE: [Frame; 2] = [const { Frame::new() }; 2];
static LEAVES: [Frame; PAGES / WORDS] = [const { Frame::new() }; PAGES / WORDS];

extern "C" {
    fn board_copy_word(to: *mut usize, from: *const usize) -> bool;
    fn board_copy_refused();
}

/// Memory is mapped at its physical address.
fn physical(frame: &'static Frame) -> usize {
    ptr::from_ref(frame).expose_provenance()
}

/// Hangs the empty tables under the root, before any other CPU starts.
pub(super) fn link() {
    let levels = (ROOT_ENTRY_SPAN / PAGE_SIZE).ilog(WORDS) as usize;
    let point_at = |table| Entry::new_table(physical(table).into()).bits();
    let mut first = root_table().wrapping_add(START / ROOT_ENTRY_SPAN);
    // SAFETY: each write is to an unused entry of a table, and covers only the window.
    unsafe {
        for table in &MIDDLE[..levels - 1] {
            first.write_volatile(point_at(table));
            first = ptr::with_exposed_provenance_mut(physical(table));
        }
        for (index, table) in LEAVES.iter().enumerate() {
            first.add(index).write_volatile(point_at(table));
        }
    }
    flush_tables();
}

/// Sets the entry of the window's `page`th page to a frame, and whether it is writable.
pub fn set_entry(page: usize, to: Option<(&'static Frame, bool)>) {
    let bits = to.map_or(0, |(frame, writable)| {
        let write = if writable { MappingFlags::WRITE } else { MappingFlags::empty() };
        Entry::new_page(physical(frame).into(), MappingFlags::READ | write, false).bits()
    });
    // Release: a CPU that walks the table to the frame finds its contents.
    LEAVES[page / WORDS].0[page % WORDS].store(bits, Release);
}

/// Where to go on after an unresolved fault at `pc`, if that is in [`copy_word`].
pub(super) fn recovery(pc: usize) -> Option<usize> {
    let refused = (board_copy_refused as *const ()).addr();
    ((board_copy_word as *const ()).addr()..refused).contains(&pc).then_some(refused)
}

/// Copies a word to or from an aligned `address` of the program's, unless the fault handler refuses.
pub fn copy_word(address: usize, word: &mut usize, write: bool) -> bool {
    let (ours, theirs) = (ptr::from_mut(word), ptr::without_provenance_mut(address));
    let (to, from) = if write { (theirs, ours) } else { (ours, theirs) };
    // SAFETY: such an address maps only frames of atomics, and the access is of one whole word.
    unsafe { board_copy_word(to, from) }
}

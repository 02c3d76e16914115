// SPDX-License-Identifier: MIT OR Apache-2.0

//! A window of addresses whose pages the program maps, with one API on every machine.
//!
//! All CPUs share its page table, and each has a TLB of its own. The host has no MMU to give, so
//! there [`load`] and [`store`] look the address up themselves, and call the same fault handler.

pub use crate::faults::{set_fault_handler, Access, PageFault};

use crate::machine::tables;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;

/// The bytes in a page.
pub const PAGE_SIZE: usize = 4096;
/// The words in a page.
pub const WORDS: usize = PAGE_SIZE / size_of::<usize>();
/// The pages in the window.
pub const PAGES: usize = 4096;
/// The addresses of the window. Each function here panics if it is given another.
pub const WINDOW: Range<usize> = tables::START..tables::START + PAGES * PAGE_SIZE;

/// A page of physical memory.
#[repr(C, align(4096))]
pub struct Frame(pub [AtomicUsize; WORDS]);

impl Frame {
    /// A frame of zeros.
    pub const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; WORDS])
    }
}

impl Default for Frame {
    fn default() -> Self {
        Self::new()
    }
}

/// The number of the page that `address` is in, from the start of the window.
pub fn page_of(address: usize) -> usize {
    assert!(WINDOW.contains(&address), "{address:#x} is outside the MMU's window");
    (address - WINDOW.start) / PAGE_SIZE
}

/// Maps the page at `address`. Any CPU may use the old entry until it calls [`flush`].
pub fn map(address: usize, frame: &'static Frame, writable: bool) {
    tables::set_entry(page_of(address), Some((frame, writable)));
}

/// Unmaps the page at `address`. Any CPU may use the old entry until it calls [`flush`].
pub fn unmap(address: usize) {
    tables::set_entry(page_of(address), None);
}

/// Drops the page at `address` from this CPU's TLB.
pub fn flush(address: usize) {
    tables::flush_tlb(WINDOW.start + page_of(address) * PAGE_SIZE);
}

/// Reads the word at `address`, which must be aligned, unless the fault handler refuses.
pub fn load(address: usize) -> Option<usize> {
    access(address, 0, false)
}

/// Writes the word at `address`, which must be aligned, unless the fault handler refuses.
#[must_use = "the store may have been refused"]
pub fn store(address: usize, word: usize) -> Option<()> {
    access(address, word, true).map(drop)
}

fn access(address: usize, mut word: usize, write: bool) -> Option<usize> {
    let valid = WINDOW.contains(&address) && address.is_multiple_of(size_of::<usize>());
    assert!(valid, "{address:#x} is not a word of the MMU's window");
    tables::copy_word(address, &mut word, write).then_some(word)
}

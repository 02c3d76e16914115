// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page table behind [`mmu`](crate::mmu), walked in software.
//!
//! A thread takes no interrupt between a walk and its access, so a shootdown waits for both.

use crate::faults::{self, Access, PageFault};
use crate::mmu::{page_of, Frame, PAGES, PAGE_SIZE};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Mutex;

/// The start of the window, which is no address of the host's.
pub const START: usize = 1 << 30;

type Entry = Option<(&'static Frame, bool)>;

static ENTRIES: [Mutex<Entry>; PAGES] = [const { Mutex::new(None) }; PAGES];

/// Sets the entry of the window's `page`th page to a frame, and whether it is writable.
pub fn set_entry(page: usize, to: Entry) {
    *ENTRIES[page].lock().expect("no holder panics") = to;
}

/// Nothing caches an entry here.
pub fn flush_tlb(_address: usize) {}

/// Copies a word to or from an aligned `address` in the window, unless the fault handler refuses.
pub fn copy_word(address: usize, word: &mut usize, write: bool) -> bool {
    let access = if write { Access::Write } else { Access::Read };
    let frame = loop {
        let entry = *ENTRIES[page_of(address)].lock().expect("no holder panics");
        match entry {
            Some((frame, writable)) if writable || !write => break frame,
            _ if faults::resolve(&PageFault { address, access, pc: 0 }) => {}
            _ => return false,
        }
    };
    let theirs = &frame.0[address % PAGE_SIZE / size_of::<usize>()];
    match access {
        Access::Write => theirs.store(*word, Relaxed),
        _ => *word = theirs.load(Relaxed),
    }
    true
}

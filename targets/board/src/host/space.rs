// SPDX-License-Identifier: MIT OR Apache-2.0

//! What is behind [`space`](crate::space) on the host: a riscv MMU in software.
//!
//! A thread takes no interrupt between a walk and its access, so a shootdown waits for both.

use crate::faults::{self, Access, PageFault};
use crate::mmu::{Frame, PAGE_SIZE, WORDS};
use std::cell::Cell;
use std::ops::Range;
use std::slice;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::OnceLock;

pub const USER: Range<usize> = 1 << 29..1 << 30;

const LEVELS: u32 = if usize::BITS == 64 { 3 } else { 2 };
const VALID: usize = 1;
/// The bits that a load needs: valid, readable and accessed.
const LOADS: usize = 0x43;
/// Those, writable and dirty.
const STORES: usize = 0xc7;
const TLB_ENTRIES: usize = 256;

static MEMORY: OnceLock<&[Frame]> = OnceLock::new();

thread_local! {
    static ROOT: Cell<Option<usize>> = const { Cell::new(None) };
    /// A page's number, and its entry.
    static TLB: [Cell<(usize, usize)>; TLB_ENTRIES] =
        const { [const { Cell::new((0, 0)) }; TLB_ENTRIES] };
}

/// The number of the first of the `count` frames at `memory`, which the heap has just given.
pub fn adopt(memory: *mut u8, count: usize) -> usize {
    // SAFETY: the memory is ours for good, aligned and of that size, and zeros are frames.
    MEMORY.get_or_init(|| unsafe {
        memory.write_bytes(0, count * PAGE_SIZE);
        slice::from_raw_parts(memory.cast(), count)
    });
    0
}

fn frames() -> &'static [Frame] {
    MEMORY.get().expect("no frames have been taken")
}

pub fn direct_map(frame: usize) -> *mut u8 {
    frames()[frame..].as_ptr().cast_mut().cast()
}

pub fn kernel_entries() -> &'static [usize] {
    &[]
}

/// # Safety
///
/// As [`space::load_root`](crate::space::load_root).
pub unsafe fn load_root(root: Option<usize>) {
    ROOT.set(root);
    flush_all();
}

pub fn flush_page(address: usize) {
    TLB.with(|tlb| tlb[address / PAGE_SIZE % TLB_ENTRIES].take());
}

pub fn flush_all() {
    TLB.with(|tlb| tlb.iter().for_each(|line| line.set((0, 0))));
}

/// No code runs from a frame here.
pub fn sync_code(_page: *mut u8) {}

/// The entry for the `page`th page, if it has all the bits that are `needed`.
fn translate(page: usize, needed: usize) -> Option<usize> {
    let step = |entry: usize, level: u32| {
        let table = (entry & VALID != 0).then(|| &frames()[entry >> 10])?;
        // Acquire: pairs with the release of whoever wrote the entry.
        Some(table.0[page / WORDS.pow(level) % WORDS].load(Acquire))
    };
    let walk = || (0..LEVELS).rev().try_fold(ROOT.get()? << 10 | VALID, step);
    TLB.with(|tlb| {
        let line = &tlb[page % TLB_ENTRIES];
        let entry = if line.get().0 == page { line.get().1 } else { walk()? };
        (entry & needed == needed).then(|| line.set((page, entry)))?;
        Some(entry)
    })
}

/// Copies a word to or from an aligned `address`, unless that faults and no handler resolves it.
pub fn copy_word(address: usize, word: &mut usize, write: bool) -> bool {
    let (access, needed) = if write { (Access::Write, STORES) } else { (Access::Read, LOADS) };
    let entry = loop {
        match translate(address / PAGE_SIZE, needed) {
            Some(entry) => break entry,
            None if faults::resolve(&PageFault { address, access, pc: 0 }) => {}
            None => return false,
        }
    };
    let theirs = &frames()[entry >> 10].0[address % PAGE_SIZE / size_of::<usize>()];
    match access {
        Access::Write => theirs.store(*word, Relaxed),
        _ => *word = theirs.load(Relaxed),
    }
    true
}

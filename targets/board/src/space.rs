// SPDX-License-Identifier: MIT OR Apache-2.0

//! The MMU, for a program that builds its own page tables: frames, roots and flushes.
//!
//! The tables have the format of the boot table. The host walks Sv39 in software, or
//! Sv32 with 32-bit pointers. Each of its threads has a TLB, and sets no accessed or dirty bit.

use crate::machine::space as machine;
use crate::mmu::PAGE_SIZE;
use crate::Heap;
use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The addresses that [`kernel_entries`] leaves free.
pub const USER: Range<usize> = machine::USER;

/// Takes `count` consecutive frames from the heap for good, and gives their numbers. `None` if there
/// are not so many, if `count` is 0, or if it has been called before.
pub fn take_frames(count: usize) -> Option<Range<usize>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let size = count.checked_mul(PAGE_SIZE).filter(|&size| size != 0)?;
    let layout = Layout::from_size_align(size, PAGE_SIZE).ok()?;
    // SAFETY: the size is not zero.
    let memory = (!TAKEN.swap(true, Relaxed)).then(|| unsafe { Heap.alloc(layout) })?;
    let first = machine::adopt(NonNull::new(memory)?.as_ptr(), count);
    Some(first..first + count)
}

/// Where the kernel reads and writes one of those frames, under every root.
#[inline]
pub fn direct_map(frame: usize) -> *mut u8 {
    machine::direct_map(frame)
}

/// The entries that every root must have, for the kernel's memory and devices. The others are 0.
pub fn kernel_entries() -> &'static [usize] {
    machine::kernel_entries()
}

/// Makes this CPU translate by the table in frame `root`, or by the boot table, with an empty TLB.
///
/// # Safety
///
/// Until another is loaded, the table has the [`kernel_entries`], and its other entries lead only to
/// frames that may be read and written atomically.
#[inline]
pub unsafe fn load_root(root: Option<usize>) {
    // SAFETY: the caller's contract.
    unsafe { machine::load_root(root) }
}

/// Drops the page at `address` from this CPU's TLB.
#[inline]
pub fn flush_page(address: usize) {
    machine::flush_page(address);
}

/// Makes this CPU see that the tables now allow more at `address`.
#[inline]
pub fn refresh_page(address: usize) {
    // Only riscv may cache an invalid entry above the leaves, which its flush of a page leaves alone.
    if cfg!(any(target_arch = "riscv32", target_arch = "riscv64")) {
        flush_all();
    } else {
        flush_page(address);
    }
}

/// Drops all that this CPU has cached of the tables.
#[inline]
pub fn flush_all() {
    machine::flush_all();
}

/// Makes what was written to `frame` visible to every CPU's instruction fetch. It may wait for the
/// other CPUs, as [`ipi::call`](crate::ipi::call) does.
#[inline]
pub fn sync_code(frame: usize) {
    machine::sync_code(direct_map(frame));
}

/// Reads the aligned word at `address`, unless that faults and no handler resolves it.
pub fn load(address: usize) -> Option<usize> {
    access(address, 0, false)
}

/// Writes the aligned word at `address`, unless that faults and no handler resolves it.
#[must_use = "the store may have been refused"]
pub fn store(address: usize, word: usize) -> Option<()> {
    access(address, word, true).map(drop)
}

fn access(address: usize, mut word: usize, write: bool) -> Option<usize> {
    let valid = USER.contains(&address) && address.is_multiple_of(size_of::<usize>());
    assert!(valid, "{address:#x} is not a word of a program's");
    machine::copy_word(address, &mut word, write).then_some(word)
}

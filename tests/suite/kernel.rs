// SPDX-License-Identifier: MIT OR Apache-2.0

//! The board as a [`Platform`], and an RCU domain on its heap.

use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use smp_mm::sync::Rcu;
use smp_mm::{Platform, WaitWord};

/// Sleeps by halting the CPU, so a lost wake-up is a hang, and a sleep in a section a panic.
pub enum Halting {}

impl Platform for Halting {
    type Guard = board::interrupts::Masked;

    fn enter() -> Self::Guard {
        board::interrupts::mask()
    }

    fn cpu() -> usize {
        board::cpu_id()
    }

    fn relax() {
        board::relax();
    }

    fn wait(word: WaitWord<'_>) {
        board::wait_until(|| !word.unchanged());
    }

    fn wake(_address: usize) {
        (0..board::cpu_count()).for_each(board::wake);
    }
}

/// Counts its blocks, spoils those that are freed, and refuses to run with interrupts masked.
pub struct Heap(AtomicUsize);

impl Heap {
    /// How many blocks are allocated.
    pub fn blocks(&self) -> usize {
        self.0.load(Relaxed)
    }
}

// SAFETY: it passes each call on to the board's heap.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        assert!(board::interrupts::are_enabled(), "an allocation with interrupts masked");
        self.0.fetch_add(1, Relaxed);
        // SAFETY: the caller's contract.
        unsafe { board::Heap.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        assert!(board::interrupts::are_enabled(), "a free with interrupts masked");
        self.0.fetch_sub(1, Relaxed);
        // SAFETY: the caller's contract.
        unsafe {
            block.write_bytes(0xdb, layout.size());
            board::Heap.dealloc(block, layout);
        }
    }
}

pub static HEAP: Heap = Heap(AtomicUsize::new(0));
pub static RCU: Rcu<Halting> = Rcu::new(&HEAP);

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform that knows when interrupts are masked.

use std::cell::Cell;

use smp_mm::{Host, Platform, WaitWord};

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static CPU: Cell<Option<usize>> = const { Cell::new(None) };
}

/// [`Host`], but it panics on a sleep inside a section and on sections that end out of order.
#[derive(Debug)]
pub enum Checked {}

/// Holds the depth of its section.
pub struct Masked(usize);

impl Drop for Masked {
    fn drop(&mut self) {
        let depth = DEPTH.replace(self.0 - 1);
        assert!(depth == self.0 || std::thread::panicking(), "sections ended out of order");
    }
}

impl Platform for Checked {
    type Guard = Masked;

    fn enter() -> Masked {
        DEPTH.set(DEPTH.get() + 1);
        Masked(DEPTH.get())
    }

    fn cpu() -> usize {
        CPU.get().unwrap_or_else(Host::cpu)
    }

    fn relax() {
        Host::relax();
    }

    fn wait(word: WaitWord<'_>) {
        assert_unmasked("sleep");
        Host::wait(word);
    }

    fn wake(address: usize) {
        Host::wake(address);
    }

    fn task() -> Option<usize> {
        Host::task()
    }
}

/// Makes this thread report `cpu` as its number.
pub fn set_cpu(cpu: usize) {
    CPU.set(Some(cpu));
}

/// Whether this thread is inside a section.
pub fn is_masked() -> bool {
    DEPTH.get() != 0
}

/// Panics if this thread is inside a section.
#[track_caller]
pub fn assert_unmasked(what: &str) {
    assert!(!is_masked(), "{what} with interrupts masked");
}

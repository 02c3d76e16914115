// SPDX-License-Identifier: MIT OR Apache-2.0

//! A number for each running thread.

use core::cell::Cell;
use std::sync::Mutex;
use std::thread_local;
use std::vec::Vec;

use super::lock;
use crate::platform::{slot_of, SLOTS};

const UNNUMBERED: usize = usize::MAX;

/// The number that threads share while they start or end. It has no slot of its own, and falls on
/// the first, which keeps scans short.
const SHARED: usize = 233;
const _: () = assert!(SHARED >= SLOTS && slot_of::<SLOTS>(SHARED) == 0);

/// Which numbers belong to a running thread. The lock orders each number's holders.
static TAKEN: Mutex<Vec<bool>> = Mutex::new(Vec::new());

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNNUMBERED) };
    static LEASE: Lease = Lease::take();
}

/// Holds the lowest free number until its thread ends, which keeps the numbers dense.
struct Lease(usize);

impl Lease {
    fn take() -> Self {
        let mut taken = lock(&TAKEN);
        let number = taken.iter().position(|taken| !taken).unwrap_or_else(|| {
            taken.push(false);
            taken.len() - 1
        });
        taken[number] = true;
        Self(number)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Other destructors of this thread may still ask.
        NUMBER.set(SHARED);
        lock(&TAKEN)[self.0] = false;
    }
}

/// This thread's number. One below [`SLOTS`] is its alone.
#[inline]
pub(super) fn current() -> usize {
    // Callers make the same test, so the compiler makes one of the two.
    match NUMBER.get() {
        number @ ..SLOTS => number,
        _ => without_slot(),
    }
}

#[cold]
fn without_slot() -> usize {
    if NUMBER.get() == UNNUMBERED {
        // Taking a lease allocates, and the allocator may ask for the number.
        NUMBER.set(SHARED);
        NUMBER.set(LEASE.try_with(|lease| lease.0).unwrap_or(SHARED));
    }
    NUMBER.get()
}

/// Whether no thread has `number`, if that can be told without waiting.
pub(super) fn is_vacant(number: usize) -> bool {
    TAKEN.try_lock().is_ok_and(|taken| taken.get(number) != Some(&true))
}

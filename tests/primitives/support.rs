// SPDX-License-Identifier: MIT OR Apache-2.0

//! Helpers for the tests of the primitives.

#[path = "../support/checks.rs"]
mod checks;

use std::sync::atomic::AtomicU32;
use std::sync::{Condvar, Mutex};
use std::{ptr, thread};

use smp_mm::{Wait, WaitWord};

pub use checks::*;

/// The word of a `PageRef` or a `VmRefcnt`.
///
/// # Safety
///
/// `T` is a transparent 32-bit atomic.
pub unsafe fn word_of<T>(value: &T) -> &AtomicU32 {
    // SAFETY: the caller's contract.
    unsafe { &*ptr::from_ref(value).cast() }
}

/// The address that each sleeping thread waits on, and whether it may give up.
static SLEEPERS: Mutex<Vec<(thread::ThreadId, usize, bool)>> = Mutex::new(Vec::new());
static CHANGED: Condvar = Condvar::new();

/// Sleeps until a wake-up for its own address, so a missing or misdirected one hangs the test.
pub enum Sleep {}

impl Sleep {
    /// Returns once `count` threads sleep on `lock`, with whether each of them may give up.
    pub fn await_sleepers<T>(lock: &T, count: usize) -> Vec<bool> {
        let address = ptr::from_ref(lock).addr();
        let mut all = SLEEPERS.lock().unwrap();
        loop {
            let here: Vec<_> = all.iter().filter(|it| it.1 == address).map(|it| it.2).collect();
            if here.len() == count {
                return here;
            }
            all = CHANGED.wait(all).unwrap();
        }
    }
}

impl Wait for Sleep {
    fn wait(word: WaitWord<'_>) {
        let this = (thread::current().id(), word.address(), word.is_abortable());
        let mut sleepers = SLEEPERS.lock().unwrap();
        if word.unchanged() {
            sleepers.push(this);
            CHANGED.notify_all();
            drop(CHANGED.wait_while(sleepers, |sleepers| sleepers.contains(&this)));
        }
    }

    fn wake(address: usize) {
        SLEEPERS.lock().unwrap().retain(|it| it.1 != address);
        CHANGED.notify_all();
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The platform for threads of an operating system.

use core::cell::Cell;
use core::time::Duration;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::vec::Vec;
use std::{thread, thread_local};

use super::Platform;
use crate::{arch, WaitWord};

/// Treats each thread as a CPU. Waits really sleep, and long spins yield.
#[derive(Clone, Copy, Debug)]
pub enum Host {}

/// A lock's holder can be preempted here, so every so many spins give it the core.
const SPINS_PER_YIELD: u32 = 128;

/// Threads get no signals from the crate, so an abortable sleep ends this often to ask.
const ABORT_POLL: Duration = Duration::from_millis(1);

const UNNUMBERED: usize = usize::MAX;

/// Which numbers belong to a running thread.
static NUMBERS: Mutex<Vec<bool>> = Mutex::new(Vec::new());

static QUEUES: [(Mutex<()>, Condvar); 61] = [const { (Mutex::new(()), Condvar::new()) }; 61];

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNNUMBERED) };
    static LEASE: Lease = Lease::take();
    static SPINS: Cell<u32> = const { Cell::new(0) };
}

/// Holds the lowest free number until its thread ends, which keeps the numbers dense.
struct Lease(usize);

impl Lease {
    fn take() -> Self {
        let mut taken = lock(&NUMBERS);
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
        lock(&NUMBERS)[self.0] = false;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn queue(address: usize) -> &'static (Mutex<()>, Condvar) {
    &QUEUES[address % QUEUES.len()]
}

#[cold]
fn number_this_thread() -> usize {
    // Taking a lease allocates, and the allocator may ask for the number. It shares one meanwhile,
    // as does a thread that is already ending.
    NUMBER.set(0);
    let number = LEASE.try_with(|lease| lease.0).unwrap_or(0);
    NUMBER.set(number);
    number
}

impl Platform for Host {
    type Guard = ();

    #[inline]
    fn enter() {}

    #[inline]
    fn cpu() -> usize {
        match NUMBER.get() {
            UNNUMBERED => number_this_thread(),
            number => number,
        }
    }

    fn relax() {
        SPINS.set((SPINS.get() + 1) % SPINS_PER_YIELD);
        if SPINS.get() == 0 {
            thread::yield_now();
        } else {
            arch::cpu_relax();
        }
    }

    fn wait(word: WaitWord<'_>) {
        let (mutex, sleepers) = queue(word.address());
        let held = lock(mutex);
        if !word.unchanged() {
            return;
        }
        if word.is_abortable() {
            drop(sleepers.wait_timeout(held, ABORT_POLL));
        } else {
            drop(sleepers.wait(held));
        }
    }

    fn wake(address: usize) {
        let (mutex, sleepers) = queue(address);
        // A waiter that saw the old value holds the mutex until it is asleep.
        drop(lock(mutex));
        sleepers.notify_all();
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The platform for threads of an operating system.

#[cfg(target_os = "linux")]
mod membarrier;
#[cfg(not(target_os = "linux"))]
mod membarrier {
    pub(super) fn is_available() -> bool {
        false
    }

    pub(super) fn run() {}
}
mod numbers;

use core::cell::Cell;
use core::time::Duration;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::{thread, thread_local};

use super::{CpuBarrier, Platform, SLOTS};
use crate::{arch, WaitWord};

/// Treats each thread as a CPU. Waits really sleep, and long spins yield.
///
/// Its [`CpuBarrier`] is Linux's `membarrier`. The first read section of an asymmetric domain
/// registers the process for it, which can take some milliseconds. Where that fails, and on other
/// systems, no number is exclusive and such a domain works as any other. Forbidding the call after
/// that aborts the process at the next barrier.
#[derive(Clone, Copy, Debug)]
pub enum Host {}

/// A lock's holder can be preempted here, so every so many spins give it the core.
const SPINS_PER_YIELD: u32 = 128;

/// Threads get no signals from the crate, so an abortable sleep ends this often to ask.
const ABORT_POLL: Duration = Duration::from_millis(1);

static QUEUES: [(Mutex<()>, Condvar); 61] = [const { (Mutex::new(()), Condvar::new()) }; 61];

thread_local! {
    static SPINS: Cell<u32> = const { Cell::new(0) };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn queue(address: usize) -> &'static (Mutex<()>, Condvar) {
    &QUEUES[address % QUEUES.len()]
}

impl Platform for Host {
    type Guard = ();

    #[inline]
    fn enter() {}

    #[inline]
    fn cpu() -> usize {
        numbers::current()
    }

    #[inline]
    fn task() -> Option<usize> {
        Some(SPINS.with(|spins| core::ptr::from_ref(spins).addr()))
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

// SAFETY: the system call is such a barrier for every thread. A number below `SLOTS` is leased to one
// thread, under a lock that `is_vacant` takes too. Without the call, no number is exclusive.
unsafe impl CpuBarrier for Host {
    fn barrier_on_all_cpus() {
        if membarrier::is_available() {
            membarrier::run();
        }
    }

    fn is_exclusive(cpu: usize) -> bool {
        cpu < SLOTS && membarrier::is_available()
    }

    fn is_vacant(cpu: usize) -> bool {
        numbers::is_vacant(cpu)
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Giving work to the CPUs, and halting those that have none.

use crate::slot::Slot;
use crate::{cpu_id, interrupts, machine};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};
use spin::mutex::SpinMutex;

/// The most CPUs that a board starts.
pub const MAX_CPUS: usize = 8;

static COUNT: AtomicUsize = AtomicUsize::new(0);
static JOB: Slot = Slot::new();
/// Set for a CPU from when it is given `JOB` until it has finished it.
static BUSY: [AtomicBool; MAX_CPUS] = [const { AtomicBool::new(false) }; MAX_CPUS];

/// The number of CPUs. Their ids count from 0.
pub fn cpu_count() -> usize {
    COUNT.load(Relaxed)
}

/// Records the number of CPUs, before any other is started.
pub(crate) fn set_count(count: usize) {
    assert!((1..=MAX_CPUS).contains(&count), "a board takes 1 to {MAX_CPUS} CPUs, not {count}");
    COUNT.store(count, Relaxed);
}

/// Runs `job` on all CPUs at once, passing each its id, and returns the results in that order.
///
/// # Panics
///
/// If called from another job, from an interrupt handler or with interrupts masked.
pub fn on_each_cpu<R: Send>(job: impl Fn(usize) -> R + Sync) -> Vec<R> {
    assert!(interrupts::are_enabled(), "on_each_cpu was called with interrupts masked");
    let results: Vec<SpinMutex<Option<R>>> =
        (0..cpu_count()).map(|_| SpinMutex::new(None)).collect();
    let run = || {
        let result = job(cpu_id());
        *results[cpu_id()].lock() = Some(result);
    };
    JOB.lend(&run, "on_each_cpu was called from one of its own jobs", || {
        for (cpu, busy) in BUSY.iter().enumerate().take(cpu_count()).skip(1) {
            // Release: pairs with the acquire in `serve`.
            busy.store(true, Release);
            wake(cpu);
        }
        run();
        wait_until(|| BUSY.iter().all(|busy| !busy.load(Acquire)));
    });
    results.into_iter().map(|result| result.into_inner().expect("every CPU ran")).collect()
}

/// The life of every CPU but the first.
pub(crate) fn serve() -> ! {
    let busy = &BUSY[cpu_id()];
    loop {
        wait_until(|| busy.load(Acquire));
        // SAFETY: `on_each_cpu` sets `busy` within its `lend`, and stays there until it is clear.
        unsafe { JOB.call() };
        // Release: pairs with the acquire in `on_each_cpu`.
        busy.store(false, Release);
        wake(0);
    }
}

/// Halts this CPU until `done` holds. Whoever makes it hold then calls [`wake`].
///
/// `done` runs with interrupts masked, at the start and after each interrupt.
///
/// # Panics
///
/// If interrupts are masked, since nothing could end the wait.
pub fn wait_until(mut done: impl FnMut() -> bool) {
    assert!(interrupts::are_enabled(), "wait_until was called with interrupts masked");
    loop {
        // A wake-up that follows the test stays pending, and so ends the halt.
        let _masked = interrupts::mask();
        if done() {
            return;
        }
        machine::halt();
    }
}

/// Makes `cpu` test the condition of its [`wait_until`] again.
///
/// # Panics
///
/// If there is no such CPU.
pub fn wake(cpu: usize) {
    assert!(cpu < cpu_count(), "there is no CPU {cpu}");
    machine::interrupt_cpu(cpu);
}

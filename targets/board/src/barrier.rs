// SPDX-License-Identifier: MIT OR Apache-2.0

//! A memory barrier on all CPUs, by IPI.

use crate::{cpu_count, cpu_id, interrupts, relax, wait_until, wake, MAX_CPUS};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{fence, AtomicUsize};

/// For each CPU, a bit for each other that waits for its answer.
static ASKERS: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; MAX_CPUS];

/// Runs a full barrier here, then on every other CPU, and then here again.
///
/// A CPU answers from its IPI handler or, while its interrupts are masked, from [`relax`]. So any
/// number of CPUs may call this at once, masked or not.
pub fn barrier_on_all_cpus() {
    let me = cpu_id();
    let others = || (0..cpu_count()).filter(move |&cpu| cpu != me);
    fence(SeqCst);
    for cpu in others() {
        // Release: pairs with the acquire in `answer`.
        ASKERS[cpu].fetch_or(1 << me, Release);
        wake(cpu);
    }
    // Acquire: pairs with the release in `answer`.
    let answered = || others().all(|cpu| ASKERS[cpu].load(Acquire) & 1 << me == 0);
    if interrupts::are_enabled() {
        wait_until(answered);
    } else {
        while !answered() {
            relax();
        }
    }
    fence(SeqCst);
}

/// Runs this CPU's barrier, if another has asked for it.
pub(crate) fn answer() {
    let askers = &ASKERS[cpu_id()];
    if askers.load(Relaxed) != 0 {
        fence(SeqCst);
        // Acquire and release: each pairs with its opposite in `barrier_on_all_cpus`.
        let waiting = askers.swap(0, AcqRel);
        fence(SeqCst);
        (0..cpu_count()).filter(|cpu| waiting & 1 << cpu != 0).for_each(wake);
    }
}

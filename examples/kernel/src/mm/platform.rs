// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the crate needs from the machine. With no scheduler, a CPU sleeps by halting.

use crate::check::counts::{count, Event};
use crate::check::{chaos, watchdog};
use board::{cpu_count, cpu_id, interrupts, MAX_CPUS};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use smp_mm::{CpuBarrier, Platform, WaitWord};

/// The word that each CPU sleeps on, or 0. The crate supplies the barriers around these.
static SLEEPS_ON: [AtomicUsize; MAX_CPUS] = [const { AtomicUsize::new(0) }; MAX_CPUS];

/// The [`Platform`] of every board.
pub enum Board {}

impl Platform for Board {
    type Guard = interrupts::Masked;

    fn enter() -> Self::Guard {
        chaos::delay();
        interrupts::mask()
    }

    fn cpu() -> usize {
        cpu_id()
    }

    fn task() -> Option<usize> {
        Some(cpu_id())
    }

    fn relax() {
        // No spinning lock is held across a shootdown, so there is none to answer here.
        watchdog::check();
        board::relax();
    }

    fn wait(word: WaitWord<'_>) {
        SLEEPS_ON[cpu_id()].store(word.address(), Relaxed);
        board::wait_until(|| !word.unchanged());
        SLEEPS_ON[cpu_id()].store(0, Relaxed);
    }

    fn wake(address: usize) {
        (0..cpu_count())
            .filter(|&cpu| SLEEPS_ON[cpu].load(Relaxed) == address)
            .for_each(board::wake);
    }
}

#[allow(unsafe_code, reason = "RCU trusts this promise")]
// SAFETY: the board's call is such a barrier, and each CPU keeps its number. A CPU that spins with
// interrupts masked answers from `board::relax`.
unsafe impl CpuBarrier for Board {
    fn barrier_on_all_cpus() {
        board::barrier_on_all_cpus();
        count(Event::Barrier);
    }

    fn is_exclusive(_cpu: usize) -> bool {
        true
    }
}

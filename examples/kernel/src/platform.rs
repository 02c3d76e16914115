// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the crate needs of the CPUs. A CPU sleeps by halting.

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
        interrupts::mask()
    }

    fn cpu() -> usize {
        cpu_id()
    }

    fn relax() {
        board::relax();
    }

    fn wait(word: WaitWord<'_>) {
        SLEEPS_ON[cpu_id()].store(word.address(), Relaxed);
        board::wait_until(|| !word.unchanged());
        SLEEPS_ON[cpu_id()].store(0, Relaxed);
    }

    fn wake(address: usize) {
        let sleeps = |&cpu: &usize| SLEEPS_ON[cpu].load(Relaxed) == address;
        (0..cpu_count()).filter(sleeps).for_each(board::wake);
    }
}

// SAFETY: the board's call is such a barrier, and each CPU keeps its number. A CPU that spins with
// interrupts masked answers from `board::relax`.
unsafe impl CpuBarrier for Board {
    fn barrier_on_all_cpus() {
        board::barrier_on_all_cpus();
    }

    fn is_exclusive(_cpu: usize) -> bool {
        true
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Stress in which timer interrupts make the same calls as the code that they interrupt.

use crate::support::{stress, TICK};
use board::MAX_CPUS;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fastrand::Rng;

/// Repeats `step` on every CPU and in its timer interrupt, until both have had it return `true`
/// often on each.
pub fn stress_with_interrupts(step: impl Fn(&mut Rng) -> bool + Sync) {
    let done = [const { AtomicUsize::new(0) }; MAX_CPUS];
    let handler = || {
        let mut rng = Rng::with_seed(board::now().as_nanos() as u64);
        let steps = (0..4).filter(|_| step(&mut rng)).count();
        done[board::cpu_id()].fetch_add(steps, Relaxed);
    };
    let counted = |cpu: usize, rng: &mut Rng| step(rng) && done[cpu].load(Relaxed) > 40;
    board::with_timer(TICK, handler, || stress(500, counted));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the stress tests share.

use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;
use fastrand::Rng;

/// The timer period of tests that use interrupts.
pub const TICK: Duration = Duration::from_micros(500);

/// [`stress_for`] half a second.
pub fn stress(floor: usize, step: impl Fn(usize, &mut Rng) -> bool + Sync) -> usize {
    stress_for(Duration::from_millis(500), floor, step)
}

/// Repeats `step` on every CPU, and returns how many calls returned `true` in all.
///
/// It goes on for `time`, and then until each CPU has had `floor` such calls. So a slow
/// machine takes longer instead of testing less, and a CPU that starves runs into the time limit.
pub fn stress_for(
    time: Duration,
    floor: usize,
    step: impl Fn(usize, &mut Rng) -> bool + Sync,
) -> usize {
    assert!(board::cpu_count() > 1, "a stress test needs two CPUs or more");
    let end = board::now() + time;
    let short_of_floor = AtomicUsize::new(board::cpu_count());
    let counts = board::on_each_cpu(|cpu| {
        let mut rng = Rng::with_seed(end.as_nanos() as u64 + cpu as u64);
        let mut count = 0;
        while board::now() < end || short_of_floor.load(Relaxed) != 0 {
            for _ in 0..32 {
                if step(cpu, &mut rng) {
                    count += 1;
                    if count == floor {
                        short_of_floor.fetch_sub(1, Relaxed);
                    }
                }
            }
        }
        count
    });
    board::println!("work done by each CPU: {counts:?}");
    counts.iter().sum()
}

/// Keeps the CPU busy for a few instructions, to widen or shift a window.
pub fn linger(steps: usize) {
    for step in 0..steps {
        black_box(step);
    }
}

/// Data that notices when a writer is not alone with it. It orders nothing by itself.
#[derive(Default)]
pub struct Witness {
    begun: AtomicUsize,
    ended: AtomicUsize,
}

impl Witness {
    /// Checks that no write is under way, and returns the number of writes so far.
    pub fn read(&self) -> usize {
        let ended = self.ended.load(Relaxed);
        linger(8);
        assert_eq!(self.begun.load(Relaxed), ended, "a write overlapped this access");
        ended
    }

    /// Counts a write, in steps that an overlapping access sees half done.
    pub fn write(&self) {
        let count = self.read() + 1;
        self.begun.store(count, Relaxed);
        linger(8);
        self.ended.store(count, Relaxed);
    }
}

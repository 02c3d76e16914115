// SPDX-License-Identifier: MIT OR Apache-2.0

//! Names the CPU that has stopped the others.
//!
//! Each CPU watches the rest from its timer, so one that still takes interrupts is enough.

use board::{cpu_count, cpu_id, println, MAX_CPUS};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

/// The time of an operation that has not begun.
const IDLE: u32 = u32::MAX;

/// Times in tenths of a second.
#[repr(align(128))]
struct Pulse {
    /// When the CPU began its current operation.
    began: AtomicU32,
    /// When it last took a timer interrupt.
    heard: AtomicU32,
}

static PULSES: [Pulse; MAX_CPUS] =
    [const { Pulse { began: AtomicU32::new(IDLE), heard: AtomicU32::new(0) } }; MAX_CPUS];
static LIMIT: AtomicU32 = AtomicU32::new(u32::MAX);
static BARKED: AtomicBool = AtomicBool::new(false);

fn now() -> u32 {
    (board::now().as_millis() / 100) as u32
}

/// Allows each operation this long.
pub fn set_limit(seconds: u32) {
    LIMIT.store(seconds.saturating_mul(10), Relaxed);
}

/// Runs one operation under the limit.
pub fn watch<R>(operation: impl FnOnce() -> R) -> R {
    let began = &PULSES[cpu_id()].began;
    began.store(now(), Relaxed);
    let result = operation();
    began.store(IDLE, Relaxed);
    result
}

/// Panics if an operation is past the limit.
pub fn check() {
    let (now, limit) = (now(), LIMIT.load(Relaxed));
    PULSES[cpu_id()].heard.store(now, Relaxed);
    let age = |time: &AtomicU32| now.saturating_sub(time.load(Relaxed));
    let ages = (0..cpu_count()).map(|cpu| (cpu, age(&PULSES[cpu].began), age(&PULSES[cpu].heard)));
    if ages.clone().all(|(_, busy, _)| busy <= limit) || BARKED.swap(true, Relaxed) {
        return;
    }
    for (cpu, busy, silent) in ages.clone() {
        println!(
            "cpu {cpu}: in its operation for {} ms, silent for {} ms",
            busy * 100,
            silent * 100
        );
    }
    // A CPU that answers no interrupt soon has all the others waiting for it.
    let blame = |&(_, busy, silent): &(_, u32, u32)| (silent * u32::from(silent > limit / 2), busy);
    let (cpu, ..) = ages.max_by_key(blame).expect("there is a CPU");
    panic!("watchdog: cpu {cpu} is stuck");
}

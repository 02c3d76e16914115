// SPDX-License-Identifier: MIT OR Apache-2.0

//! The clock: the time-stamp counter, measured once against the HPET.
//!
//! Reading the HPET itself takes QEMU's global lock, which would keep the CPUs from racing.

use crate::machine::register::Register;
use core::time::Duration;
use spin::Once;

// SAFETY: the HPET's tick length in femtoseconds.
const HPET_PERIOD: Register<u32> = unsafe { Register::at(0xfed0_0004) };
// SAFETY: its configuration register.
const HPET_CONTROL: Register<u32> = unsafe { Register::at(0xfed0_0010) };
// SAFETY: the low half of its counter.
const HPET_COUNTER: Register<u32> = unsafe { Register::at(0xfed0_00f0) };

/// The length of a cycle, in units of 2^-32 ns.
static CYCLE: Once<u64> = Once::new();

fn cycles() -> u64 {
    // SAFETY: every x86_64 CPU has the counter.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// Both counters at one moment: the tightest of several tries, since the host may preempt any.
fn sample() -> (u64, u32) {
    let tries = (0..16).map(|_| (cycles(), HPET_COUNTER.read(), cycles()));
    let (before, ticks, after) = tries.min_by_key(|(before, _, after)| after - before).unwrap();
    (before.midpoint(after), ticks)
}

fn calibrate() -> u64 {
    HPET_CONTROL.write(1);
    let period = u64::from(HPET_PERIOD.read());
    assert!((1..=100_000_000).contains(&period), "the machine has no HPET");
    let (first_cycles, first_ticks) = sample();
    loop {
        let (cycles, ticks) = sample();
        let nanos = u64::from(ticks.wrapping_sub(first_ticks)) * period / 1_000_000;
        if nanos >= 5_000_000 {
            return ((u128::from(nanos) << 32) / u128::from(cycles - first_cycles)) as u64;
        }
    }
}

/// The time since an arbitrary moment, the same for all CPUs.
pub fn now() -> Duration {
    let cycle = *CYCLE.call_once(calibrate);
    Duration::from_nanos(((u128::from(cycles()) * u128::from(cycle)) >> 32) as u64)
}

/// Measures the counter now, so that no interrupt handler finds the measurement half done.
pub fn init() {
    CYCLE.call_once(calibrate);
}

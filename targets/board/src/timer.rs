// SPDX-License-Identifier: MIT OR Apache-2.0

//! The periodic timer interrupt, built on each machine's one-shot timer.

use crate::slot::Slot;
use crate::{cpu_id, interrupts, machine, on_each_cpu, MAX_CPUS};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

static HANDLER: Slot = Slot::new();
/// Each CPU's period in microseconds, or 0 while its timer is stopped. Private to that CPU.
static PERIOD: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; MAX_CPUS];

/// Runs `body` while a timer interrupt calls `handler` on every CPU.
///
/// `period` counts from the end of one call to the start of the next, so a slow handler cannot
/// starve the code that it interrupts. When this returns, no call is running and none follows.
///
/// # Panics
///
/// If `period` is not from 10 µs to 1 s, if a timer is running, or where [`on_each_cpu`] does.
pub fn with_timer<R>(period: Duration, handler: impl Fn() + Sync, body: impl FnOnce() -> R) -> R {
    let micros = period.as_micros();
    assert!((10..=1_000_000).contains(&micros), "a timer period is 10 µs to 1 s, not {period:?}");
    HANDLER.lend(&handler, "with_timer was called while a timer is running", || {
        on_each_cpu(|_| set_period(micros as u32));
        let result = body();
        on_each_cpu(|_| set_period(0));
        result
    })
}

fn set_period(micros: u32) {
    let _masked = interrupts::mask();
    PERIOD[cpu_id()].store(micros, Relaxed);
    machine::set_timer((micros != 0).then_some(micros));
}

/// Called by the machine when this CPU's one-shot timer has fired.
pub(crate) fn tick() {
    let micros = PERIOD[cpu_id()].load(Relaxed);
    // An interrupt that was already pending can arrive after the timer is stopped.
    if micros != 0 {
        // SAFETY: the period is set only within `with_timer`'s `lend`, which ends after this CPU
        // has cleared it. That cannot happen before this interrupt returns.
        unsafe { HANDLER.call() };
        machine::set_timer(Some(micros));
    }
}

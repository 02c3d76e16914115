// SPDX-License-Identifier: MIT OR Apache-2.0

//! A `Platform` made of ArceOS's own guard and wait queues.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use axstd::os::arceos::modules::{axhal, axtask::WaitQueue};
use kernel_guard::NoPreemptIrqSave;
use smp_mm::{Platform, WaitWord};

/// An abortable sleep ends this often, so that the waiter can ask whether to give up.
const ABORT_POLL: Duration = Duration::from_millis(10);

static QUEUES: [WaitQueue; 31] = [const { WaitQueue::new() }; 31];

/// How many waits have gone to sleep and been woken.
pub static SLEEPS: AtomicUsize = AtomicUsize::new(0);

/// The platform, for tasks. A `WaitQueue` locks itself without masking interrupts, so a handler
/// must not drop a guard that may wake a waiter.
pub enum ArceOs {}

fn queue(address: usize) -> &'static WaitQueue {
    &QUEUES[address % QUEUES.len()]
}

impl Platform for ArceOs {
    type Guard = NoPreemptIrqSave;

    fn enter() -> NoPreemptIrqSave {
        NoPreemptIrqSave::new()
    }

    fn cpu() -> usize {
        axhal::percpu::this_cpu_id()
    }

    fn wait(word: WaitWord<'_>) {
        let mut looks = 0;
        let changed = || {
            looks += 1;
            !word.unchanged()
        };
        if word.is_abortable() {
            queue(word.address()).wait_timeout_until(ABORT_POLL, changed);
        } else {
            queue(word.address()).wait_until(changed);
        }
        // The queue looks twice before it sleeps.
        SLEEPS.fetch_add(usize::from(looks > 2), Relaxed);
    }

    fn wake(address: usize) {
        queue(address).notify_all(false);
    }
}

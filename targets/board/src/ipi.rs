// SPDX-License-Identifier: MIT OR Apache-2.0

//! Interrupts from one CPU to another, as a TLB shootdown needs.

use crate::{cpu_count, cpu_id, interrupts, MAX_CPUS};
use core::sync::atomic::{AtomicBool, Ordering};
use spin::mutex::SpinMutex;

static HANDLER: SpinMutex<Option<fn()>> = SpinMutex::new(None);
/// Tells a [`send`] from a bare wake-up, which uses the same interrupt.
static PENDING: [AtomicBool; MAX_CPUS] = [const { AtomicBool::new(false) }; MAX_CPUS];

/// Sets what every CPU does on receiving a [`send`].
pub fn set_handler(handler: fn()) {
    let _masked = interrupts::mask();
    *HANDLER.lock() = Some(handler);
}

/// Makes `cpu` run the handler, which sees all that the sender has written.
///
/// Sends that arrive before the handler starts are merged into one call.
///
/// # Panics
///
/// If there is no such CPU. That CPU panics if no handler is set.
pub fn send(cpu: usize) {
    assert!(cpu < cpu_count(), "there is no CPU {cpu}");
    // Release: pairs with the acquire in `receive`. A swap continues earlier senders' releases.
    PENDING[cpu].swap(true, Ordering::Release);
    crate::wake(cpu);
}

/// Called by the machine once it has acknowledged the interrupt.
pub(crate) fn receive() {
    crate::barrier::answer();
    let pending = &PENDING[cpu_id()];
    if pending.load(Ordering::Relaxed) && pending.swap(false, Ordering::Acquire) {
        let handler = *HANDLER.lock();
        handler.expect("an IPI was sent with no handler set")();
    }
}

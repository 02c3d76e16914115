// SPDX-License-Identifier: MIT OR Apache-2.0

//! Interrupts from one CPU to another, as a TLB shootdown needs.

use crate::slot::Slot;
use crate::{cpu_count, cpu_id, interrupts, wait_until, MAX_CPUS};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use spin::mutex::SpinMutex;

static HANDLER: SpinMutex<Option<fn()>> = SpinMutex::new(None);
/// Tells a [`send`] from a bare wake-up, which uses the same interrupt.
static PENDING: [AtomicBool; MAX_CPUS] = [const { AtomicBool::new(false) }; MAX_CPUS];

/// A CPU's [`call`].
#[repr(align(128))]
struct Call {
    job: Slot,
    /// A bit for each CPU that has yet to run the job, and [`HALTED`].
    owed: AtomicUsize,
}

static CALLS: [Call; MAX_CPUS] =
    [const { Call { job: Slot::new(), owed: AtomicUsize::new(0) } }; MAX_CPUS];

/// A bit for each CPU that calls do not reach.
static LOST: AtomicUsize = AtomicUsize::new(0);

/// The caller must be woken.
const HALTED: usize = 1 << MAX_CPUS;
/// How often it looks before it halts. A CPU that the host is running answers within that time.
const SPINS: usize = 4000;

/// Runs `job` on each of `cpus`, which may include this one, and returns when all have. The others
/// run it in an interrupt. It needs no [handler](set_handler).
///
/// # Panics
///
/// If there is no such CPU, or if it must wait for another with interrupts masked.
#[inline]
pub fn call(cpus: impl IntoIterator<Item = usize>, job: impl Fn() + Sync) {
    let add = |all: usize, cpu: usize| {
        assert!(cpu < cpu_count(), "there is no CPU {cpu}");
        all | 1 << cpu
    };
    match cpus.into_iter().fold(0, add) {
        0 => {}
        all if all == 1 << cpu_id() => job(),
        all => call_others(all, &job),
    }
}

/// Makes each later [`call`] skip the other CPUs, to show that a test notices.
///
/// # Safety
///
/// Whatever relies on a call is broken from then on, TLB shootdown above all.
pub unsafe fn lose_calls() {
    LOST.store(usize::MAX, Ordering::Relaxed);
}

fn call_others(all: usize, job: &(dyn Fn() + Sync)) {
    assert!(interrupts::are_enabled(), "ipi::call was called with interrupts masked");
    let (call, me) = (&CALLS[cpu_id()], 1 << cpu_id());
    let others = all & !me & !LOST.load(Ordering::Relaxed);
    call.job.lend(job, "ipi::call was called from its own job", || {
        // Release: pairs with the acquire in `answer`.
        call.owed.store(others, Ordering::Release);
        (0..cpu_count()).filter(|cpu| others & 1 << cpu != 0).for_each(crate::wake);
        if all & me != 0 {
            job();
        }
        // Acquire: pairs with the release in `answer`.
        let answered = || call.owed.load(Ordering::Acquire) & !HALTED == 0;
        if !(0..SPINS).any(|_| answered()) {
            call.owed.fetch_or(HALTED, Ordering::Relaxed);
            wait_until(answered);
        }
    });
}

/// Runs the jobs that this CPU owes.
fn answer() {
    let me = 1 << cpu_id();
    for (caller, call) in CALLS.iter().enumerate().take(cpu_count()) {
        // Acquire, then release: each pairs with its opposite in `call_others`.
        if call.owed.load(Ordering::Acquire) & me != 0 {
            // SAFETY: the caller sets our bit within its `lend`, and stays there until it is clear.
            unsafe { call.job.call() };
            if call.owed.fetch_and(!me, Ordering::Release) == me | HALTED {
                crate::wake(caller);
            }
        }
    }
}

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
    answer();
    let pending = &PENDING[cpu_id()];
    if pending.load(Ordering::Relaxed) && pending.swap(false, Ordering::Acquire) {
        let handler = *HANDLER.lock();
        handler.expect("an IPI was sent with no handler set")();
    }
}

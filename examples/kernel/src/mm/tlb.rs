// SPDX-License-Identifier: MIT OR Apache-2.0

//! TLB shootdown: each CPU has one request, which the others answer from their IPI handler.

use crate::check::chaos::{self, Sabotage};
use crate::check::counts::{count, Event};
use board::mmu::{self, PAGE_SIZE};
use board::{cpu_count, cpu_id, MAX_CPUS};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Request {
    start: AtomicUsize,
    end: AtomicUsize,
    /// A bit for each CPU that has yet to flush.
    pending: AtomicUsize,
}

static REQUESTS: [Request; MAX_CPUS] = [const {
    Request { start: AtomicUsize::new(0), end: AtomicUsize::new(0), pending: AtomicUsize::new(0) }
}; MAX_CPUS];

/// Clears the hardware's entries for `range`. On return no CPU reaches a frame through them.
pub(super) fn revoke(range: Range<usize>) {
    for address in range.clone().step_by(PAGE_SIZE) {
        mmu::unmap(address);
        mmu::flush(address);
    }
    if chaos::is_on(Sabotage::Shootdown) {
        return;
    }
    let others = (0..cpu_count()).filter(|&cpu| cpu != cpu_id());
    let request = &REQUESTS[cpu_id()];
    request.start.store(range.start, Relaxed);
    request.end.store(range.end, Relaxed);
    // Release: pairs with the acquire in `answer`.
    request.pending.store(others.clone().map(|cpu| 1 << cpu).sum(), Release);
    others.for_each(board::ipi::send);
    // Acquire: pairs with the release in `answer`, so we see each write through an old entry.
    board::wait_until(|| request.pending.load(Acquire) == 0);
    count(Event::Shootdown);
}

/// The IPI handler.
pub(super) fn answer() {
    let me = 1 << cpu_id();
    for (sender, Request { start, end, pending }) in REQUESTS.iter().enumerate() {
        // Acquire, then release: each pairs with its opposite in `revoke`.
        if pending.load(Acquire) & me != 0 {
            (start.load(Relaxed)..end.load(Relaxed)).step_by(PAGE_SIZE).for_each(mmu::flush);
            if pending.fetch_and(!me, Release) == me {
                board::wake(sender);
            }
        }
    }
}

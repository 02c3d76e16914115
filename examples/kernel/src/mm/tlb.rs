// SPDX-License-Identifier: MIT OR Apache-2.0

//! TLB shootdown: each CPU has one request, which the others answer from their IPI handler.

use crate::check::chaos::{self, Sabotage};
use crate::check::counts::{count, Event};
use board::mmu::{self, PAGES, PAGE_SIZE, WINDOW};
use board::{cpu_count, cpu_id, MAX_CPUS};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const BITS: usize = usize::BITS as usize;

struct Request {
    /// A bit for each page that has been cleared since the last shootdown.
    stale: [AtomicUsize; PAGES / BITS],
    /// A bit for each CPU that has yet to flush.
    pending: AtomicUsize,
}

static REQUESTS: [Request; MAX_CPUS] = [const {
    Request { stale: [const { AtomicUsize::new(0) }; PAGES / BITS], pending: AtomicUsize::new(0) }
}; MAX_CPUS];

impl Request {
    fn addresses(&self) -> impl Iterator<Item = usize> + '_ {
        let words = self.stale.iter().map(|word| word.load(Relaxed)).enumerate();
        words.filter(|&(_, word)| word != 0).flat_map(|(index, word)| {
            let set = (0..BITS).filter(move |bit| word & 1 << bit != 0);
            set.map(move |bit| WINDOW.start + (index * BITS + bit) * PAGE_SIZE)
        })
    }
}

/// Clears the hardware's entry for `address`. Other CPUs may use it until this one calls [`flush`].
pub(super) fn clear(address: usize) {
    mmu::unmap(address);
    mmu::flush(address);
    let page = mmu::page_of(address);
    REQUESTS[cpu_id()].stale[page / BITS].fetch_or(1 << (page % BITS), Relaxed);
}

/// One shootdown. On return no CPU reaches a frame through an entry that this one has cleared.
pub(super) fn flush() {
    let request = &REQUESTS[cpu_id()];
    if request.addresses().next().is_some() && !chaos::is_on(Sabotage::Shootdown) {
        let others = (0..cpu_count()).filter(|&cpu| cpu != cpu_id());
        // Release: pairs with the acquire in `answer`.
        request.pending.store(others.clone().map(|cpu| 1 << cpu).sum(), Release);
        others.for_each(board::ipi::send);
        // Acquire: pairs with the release in `answer`, so we see each write through an old entry.
        board::wait_until(|| request.pending.load(Acquire) == 0);
        count(Event::Shootdown);
    }
    request.stale.iter().for_each(|word| word.store(0, Relaxed));
}

/// Clears and flushes all of `range`.
pub(super) fn revoke(range: Range<usize>) {
    range.step_by(PAGE_SIZE).for_each(clear);
    flush();
}

/// The IPI handler.
pub(super) fn answer() {
    let me = 1 << cpu_id();
    for (sender, request) in REQUESTS.iter().enumerate() {
        // Acquire, then release: each pairs with its opposite in `flush`.
        if request.pending.load(Acquire) & me != 0 {
            request.addresses().for_each(mmu::flush);
            if request.pending.fetch_and(!me, Release) == me {
                board::wake(sender);
            }
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What a [`Vm`] has used and done.

#![forbid(unsafe_code)]

use super::{Machine, Vm};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::sync::{array_of, Line, PerCpu, SLOTS};
use crate::Platform;

/// What a [`Vm`] has used, and what it has done. The counts of what it has done wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "vmstat")]
pub struct Usage {
    /// The slots of the swap device.
    pub swap_slots: usize,
    /// Those of them that are not free.
    pub swap_used: usize,
    /// How many pages it has asked that device to read.
    pub swap_reads: usize,
    /// How many it has asked it to write.
    pub swap_writes: usize,
    /// How many pages have been copied on a fault.
    pub copies: usize,
    /// How often it has called [`Machine::flush`].
    pub flushes: usize,
    /// How often a space has been searched for a page's entry.
    pub views_visited: usize,
}

/// Each costs far more than counting it does.
#[derive(Clone, Copy)]
pub(super) enum Event {
    SwapRead,
    SwapWrite,
    Copy,
    Flush,
}

const EVENTS: usize = Event::Flush as usize + 1;

pub(super) struct Events(PerCpu<[AtomicUsize; EVENTS]>);

impl Events {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self(PerCpu::new(array_of![Line(array_of![AtomicUsize::new(0); EVENTS]); SLOTS]))
        }
    }

    fn total(&self, event: Event) -> usize {
        self.0
            .iter()
            .map(|counts| counts[event as usize].load(Relaxed))
            .fold(0, usize::wrapping_add)
    }
}

impl<M: Machine> Vm<M> {
    /// How much is in use just now, and what has been done so far.
    pub fn usage(&self) -> Usage {
        let (swap_slots, swap_used) = self.swap.get().map_or((0, 0), |it| (it.slots(), it.used()));
        Usage {
            swap_slots,
            swap_used,
            swap_reads: self.events.total(Event::SwapRead),
            swap_writes: self.events.total(Event::SwapWrite),
            copies: self.events.total(Event::Copy),
            flushes: self.events.total(Event::Flush),
            views_visited: self.families.visits.load(Relaxed),
        }
    }

    #[inline]
    pub(super) fn count(&self, event: Event) {
        // No protocol reads a count, so a model would only take longer.
        if !MODELLED {
            self.events.0.get(M::Platform::cpu())[event as usize].fetch_add(1, Relaxed);
        }
    }
}

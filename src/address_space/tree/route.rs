// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way to an item, which a lookup can go again without searching.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::keys::GRAIN;
use crate::arch::atomic::{AtomicUsize, Ordering::Relaxed};

const SLOT_BITS: u32 = GRAIN.ilog2();

/// A one, and then the slot that a lookup took in each node. It holds no pointer, so one that is out
/// of date or too long for the word only leads to the wrong item or to none.
#[derive(Clone, Copy)]
pub(in crate::address_space) struct Route(usize);

impl Route {
    pub(super) const EMPTY: Self = Self(1);

    #[inline(always)]
    pub(super) fn then(self, slot: usize) -> Self {
        Self(self.0 << SLOT_BITS | slot)
    }

    /// Gives the next slot on each call.
    #[inline(always)]
    pub(super) fn slots(self) -> impl FnMut() -> usize {
        let mut rest = self.0.wrapping_shl(self.0.leading_zeros()) << 1;
        move || {
            rest = rest.rotate_left(SLOT_BITS);
            rest % GRAIN
        }
    }
}

/// The range that one CPU found last, and the route to it. CPUs that share one may tear it.
pub(in crate::address_space) struct Hint {
    start: AtomicUsize,
    len: AtomicUsize,
    route: AtomicUsize,
}

impl Hint {
    pub(in crate::address_space) fn new() -> Self {
        Self { start: AtomicUsize::new(0), len: AtomicUsize::new(0), route: AtomicUsize::new(0) }
    }

    #[inline]
    pub(in crate::address_space) fn route_to(&self, address: usize) -> Option<Route> {
        let is_near = address.wrapping_sub(self.start.load(Relaxed)) < self.len.load(Relaxed);
        is_near.then(|| Route(self.route.load(Relaxed)))
    }

    #[inline]
    pub(in crate::address_space) fn set(&self, range: Range<usize>, route: Route) {
        self.start.store(range.start, Relaxed);
        self.len.store(range.end - range.start, Relaxed);
        self.route.store(route.0, Relaxed);
    }
}

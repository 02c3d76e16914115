// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a reader that never waits knows that it has seen one change at most.

#![forbid(unsafe_code)]

use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicU32};

/// Counts a writer's steps. A lookup is right whichever stores of one step it sees, as long as it
/// sees all of those before. A writer that stops half way therefore holds up nobody.
///
/// A step's stores are releases and a lookup's loads are acquires, so whoever sees a store of a
/// later step sees its count too.
pub(in crate::address_space) struct Steps(AtomicU32);

impl Steps {
    const_fn! {
        pub(in crate::address_space) const fn new() -> Self {
            Self(AtomicU32::new(0))
        }
    }

    /// Repeats `lookup` until it ends within one step, or its result `is_sure` all the same.
    pub(in crate::address_space) fn retry<R>(
        &self,
        lookup: impl Fn() -> R,
        is_sure: impl Fn(&R) -> bool,
    ) -> R {
        loop {
            // Acquire: pairs with the release in `begin`.
            let before = self.0.load(Acquire);
            let result = lookup();
            if is_sure(&result) || self.0.load(Relaxed) == before {
                return result;
            }
        }
    }

    #[inline]
    pub(super) fn begin(&self) {
        // Release: pairs with the acquire in `retry`.
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Release);
    }
}

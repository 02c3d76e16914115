// SPDX-License-Identifier: MIT OR Apache-2.0

//! How long the active list takes to go round.

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::sync::array_of;

/// A lap is timed in this many parts.
const PARTS: usize = 8;

/// The times at which the last parts of a lap began. A race between reclaimers only blurs them.
pub(super) struct Lap {
    starts: [AtomicUsize; PARTS],
    /// The index of the oldest of those.
    oldest: AtomicUsize,
    /// The frames that have passed the cold end in this part.
    passed: AtomicUsize,
}

impl Lap {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                starts: array_of![AtomicUsize::new(0); PARTS],
                oldest: AtomicUsize::new(0),
                passed: AtomicUsize::new(0),
            }
        }
    }

    /// Counts `frames` as passing the cold end of a list of `length` frames.
    #[inline]
    pub(super) fn advance(&self, frames: usize, length: usize, now: usize) {
        let mut passed = self.passed.load(Relaxed) + frames;
        if passed >= length / PARTS {
            let oldest = self.oldest.load(Relaxed);
            self.starts[oldest].store(now, Relaxed);
            self.oldest.store((oldest + 1) % PARTS, Relaxed);
            passed = 0;
        }
        self.passed.store(passed, Relaxed);
    }

    /// About how long ago the page that is now at the cold end was put at the hot end.
    #[inline]
    pub(super) fn time(&self, now: usize) -> usize {
        now.wrapping_sub(self.starts[self.oldest.load(Relaxed)].load(Relaxed))
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! From a CPU's number to its slot.

use crate::arch::atomic::MODELLED;

/// How many CPUs get a slot to themselves.
pub(crate) const SLOTS: usize = if MODELLED { 2 } else { 64 };

/// Which of `N` slots belongs to `cpu`.
#[inline]
pub(crate) const fn slot_of<const N: usize>(cpu: usize) -> usize {
    #[cold]
    const fn spread(cpu: usize) -> usize {
        // Sparse numbers differ in their high bits, which the multiplication spreads.
        ((cpu as u32).wrapping_mul(0x9e37_79b9) >> 24) as usize
    }

    if cpu < N {
        cpu
    } else {
        spread(cpu) % N
    }
}

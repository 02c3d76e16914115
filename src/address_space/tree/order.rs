// SPDX-License-Identifier: MIT OR Apache-2.0

//! The address order of a node's slots.

#![forbid(unsafe_code)]

/// A permutation of up to 16 slots, four bits each. The first `len` are in use, in address order.
#[derive(Clone, Copy)]
pub(super) struct Order {
    slots: u64,
    len: usize,
}

const ONES: u64 = 0x1111_1111_1111_1111;

/// The bits of the ranks before `rank`.
#[inline]
fn before(rank: usize) -> u64 {
    (1 << (4 * rank)) - 1
}

impl Order {
    pub(super) const EMPTY: Self = Self { slots: 0xfedc_ba98_7654_3210, len: 0 };

    #[inline]
    pub(super) fn len(self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn slot(self, rank: usize) -> usize {
        (self.slots >> (4 * rank)) as usize & 15
    }

    #[inline]
    pub(super) fn rank(self, slot: usize) -> usize {
        // The matching digit becomes zero, and is then the lowest one to borrow.
        let digits = self.slots ^ (slot as u64 * ONES);
        (digits.wrapping_sub(ONES) & !digits & (ONES << 3)).trailing_zeros() as usize / 4
    }

    /// Puts a free slot at `rank`.
    #[inline]
    pub(super) fn inserted(self, rank: usize) -> Self {
        Self { slots: self.moved(self.len, rank), len: self.len + 1 }
    }

    /// Frees the slot at `rank`.
    #[inline]
    pub(super) fn removed(self, rank: usize) -> Self {
        Self { slots: self.moved(rank, self.len - 1), len: self.len - 1 }
    }

    #[inline]
    fn moved(self, from: usize, to: usize) -> u64 {
        let rest = self.slots & before(from) | (self.slots >> 4) & !before(from);
        rest & before(to) | (self.slot(from) as u64) << (4 * to) | (rest & !before(to)) << 4
    }
}

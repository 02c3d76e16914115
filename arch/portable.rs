// SPDX-License-Identifier: MIT OR Apache-2.0

//! The forms for any architecture, in Rust's memory model alone.

use super::atomic::{fence, spin_loop, Ordering};
use super::Word;

#[inline(always)]
pub(super) fn cpu_relax() {
    spin_loop();
}

#[inline(always)]
pub(super) fn smp_mb() {
    fence(Ordering::SeqCst);
}

#[inline(always)]
pub(super) fn smp_rmb() {
    fence(Ordering::Acquire);
}

#[inline(always)]
pub(super) fn smp_wmb() {
    fence(Ordering::Release);
}

pub(super) use smp_mb as smp_mb_after_atomic;

#[inline(always)]
pub(super) fn cmpxchg<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    smp_mb();
    word.exchange(old, new, Ordering::Relaxed).inspect(|_| smp_mb())
}

#[inline(always)]
pub(super) fn prefetchw(_address: usize) {}

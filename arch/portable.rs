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
    between(smp_mb, || word.exchange(old, new, Ordering::Relaxed))
}

/// Runs `exchange` with `mb` before it and, if it succeeds, after it.
///
/// This is the form that the models check. An architecture whose exchange is a full barrier to the
/// CPU runs it too, with an `mb` that has only the compiler left to stop.
#[inline(always)]
pub(super) fn between<T>(mb: impl Fn(), exchange: impl FnOnce() -> Result<T, T>) -> Result<T, T> {
    mb();
    exchange().inspect(|_| mb())
}

#[inline(always)]
pub(super) fn prefetchw(_address: usize) {}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! aarch64, with and without the LSE atomics.

use core::arch::asm;

use super::atomic::Ordering;
use super::Word;

pub(super) use super::portable::{cpu_relax, smp_mb, smp_mb_after_atomic};

#[inline(always)]
pub(super) fn smp_rmb() {
    // SAFETY: a barrier changes no state.
    unsafe { asm!("dmb ishld", options(nostack, preserves_flags)) };
}

#[inline(always)]
pub(super) fn smp_wmb() {
    // SAFETY: a barrier changes no state.
    unsafe { asm!("dmb ishst", options(nostack, preserves_flags)) };
}

#[inline(always)]
pub(super) fn cmpxchg<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    if cfg!(target_feature = "lse") {
        // One instruction that both acquires and releases is a full barrier.
        word.exchange(old, new, Ordering::SeqCst)
    } else {
        // Accesses from either side can meet inside an exclusive pair, so a barrier follows it.
        word.exchange(old, new, Ordering::Release).inspect(|_| smp_mb())
    }
}

#[inline(always)]
pub(super) fn prefetchw(address: usize) {
    // SAFETY: a prefetch never faults, and changes nothing that a program can see.
    unsafe {
        asm!("prfm pstl1keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
}

/// The IRQ mask in DAIF.
#[cfg(target_os = "none")]
const I: usize = 1 << 7;

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irqs_enabled() -> bool {
    let daif: usize;
    // SAFETY: reads a status register.
    unsafe { asm!("mrs {}, daif", out(reg) daif, options(nostack, preserves_flags)) };
    daif & I == 0
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_disable() {
    // SAFETY: only holds interrupts back. Without `nomem`, no access moves across it.
    unsafe { asm!("msr daifset, #2", options(nostack, preserves_flags)) };
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_enable() {
    // SAFETY: the one caller found interrupts enabled, so the kernel is ready for them.
    unsafe { asm!("msr daifclr, #2", options(nostack, preserves_flags)) };
}

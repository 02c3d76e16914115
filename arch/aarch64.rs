// SPDX-License-Identifier: MIT OR Apache-2.0

//! aarch64, with and without the LSE atomics.

use core::arch::asm;
use core::sync::atomic::compiler_fence;

use super::atomic::Ordering;
use super::portable::between;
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
        between(|| compiler_fence(Ordering::SeqCst), || word.exchange(old, new, Ordering::SeqCst))
    } else {
        // Accesses from either side can meet inside an exclusive pair, so a barrier follows it.
        word.exchange(old, new, Ordering::Release).inspect(|_| smp_mb())
    }
}

#[inline(always)]
pub(super) fn prefetchw(address: usize) {
    // SAFETY: a prefetch changes nothing that a program can see.
    unsafe {
        asm!("prfm pstl1keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
}

/// The masks in DAIF.
#[cfg(target_os = "none")]
pub(super) const IRQ: usize = 1 << 7;
#[cfg(target_os = "none")]
const FIQ: usize = 1 << 6;

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irqs_enabled() -> usize {
    let daif: usize;
    // SAFETY: reads a status register.
    unsafe { asm!("mrs {}, daif", out(reg) daif, options(nostack, preserves_flags)) };
    !daif & (IRQ | FIQ)
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_disable() {
    // SAFETY: only holds interrupts back. Without `nomem`, no access moves across it.
    unsafe { asm!("msr daifset, #3", options(nostack, preserves_flags)) };
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_enable(enabled: usize) {
    // SAFETY: the one caller found each of these enabled, so the kernel is ready for it.
    unsafe {
        if enabled & FIQ != 0 {
            asm!("msr daifclr, #1", options(nostack, preserves_flags));
        }
        if enabled & IRQ != 0 {
            asm!("msr daifclr, #2", options(nostack, preserves_flags));
        }
    }
}

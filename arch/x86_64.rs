// SPDX-License-Identifier: MIT OR Apache-2.0

//! x86_64. Only a store and a later load can pass each other, and every locked instruction is a
//! full barrier.

use core::arch::asm;
use core::sync::atomic::compiler_fence;

use super::atomic::Ordering;
use super::portable::between;
use super::Word;

pub(super) use super::portable::cpu_relax;

#[inline(always)]
pub(super) fn smp_mb() {
    // Cheaper than `mfence`, which older compilers emit for a fence.
    // SAFETY: the top of the stack is writable, and or-ing zero leaves it as it is.
    unsafe { asm!("lock or dword ptr [rsp], 0") };
}

#[inline(always)]
pub(super) fn barrier() {
    compiler_fence(Ordering::SeqCst);
}

pub(super) use self::{barrier as smp_mb_after_atomic, barrier as smp_rmb, barrier as smp_wmb};

#[inline(always)]
pub(super) fn cmpxchg<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    between(barrier, || word.exchange(old, new, Ordering::SeqCst))
}

#[inline(always)]
pub(super) fn prefetchw(address: usize) {
    // SAFETY: a prefetch changes nothing that a program can see.
    unsafe { asm!("prefetchw [{}]", in(reg) address, options(nomem, nostack, preserves_flags)) };
}

/// The interrupt flag in RFLAGS.
#[cfg(target_os = "none")]
pub(super) const IRQ: usize = 1 << 9;

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irqs_enabled() -> usize {
    let flags: usize;
    // SAFETY: reads RFLAGS through the stack, which it leaves balanced.
    unsafe { asm!("pushfq", "pop {}", out(reg) flags, options(preserves_flags)) };
    flags & IRQ
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_disable() {
    // SAFETY: only holds interrupts back. Without `nomem`, no access moves across it.
    unsafe { asm!("cli", options(nostack, preserves_flags)) };
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_enable(enabled: usize) {
    if enabled != 0 {
        // SAFETY: the one caller found interrupts enabled, so the kernel is ready for them.
        unsafe { asm!("sti", options(nostack, preserves_flags)) };
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! riscv32 and riscv64.

use core::arch::asm;

use super::atomic::Ordering;
use super::Word;

pub(super) use super::portable::{smp_mb, smp_mb_after_atomic};

#[inline(always)]
pub(super) fn cpu_relax() {
    // `pause`, spelt so that it assembles without Zihintpause.
    // SAFETY: a hint, which a CPU without the extension runs as a fence that orders nothing.
    unsafe { asm!(".insn i 0x0f, 0, x0, x0, 0x010", options(nomem, nostack, preserves_flags)) };
}

#[inline(always)]
pub(super) fn smp_rmb() {
    // SAFETY: a barrier changes no state.
    unsafe { asm!("fence r, r", options(nostack, preserves_flags)) };
}

#[inline(always)]
pub(super) fn smp_wmb() {
    // SAFETY: a barrier changes no state.
    unsafe { asm!("fence w, w", options(nostack, preserves_flags)) };
}

#[inline(always)]
pub(super) fn cmpxchg<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    // Accesses from either side can meet between `lr` and `sc`, so a barrier follows them.
    word.exchange(old, new, Ordering::Release).inspect(|_| smp_mb())
}

#[inline(always)]
pub(super) fn prefetchw(address: usize) {
    // `prefetch.w`, spelt so that it assembles without Zicbop.
    // SAFETY: a hint, which a CPU without the extension runs as a write to the zero register.
    unsafe { asm!("ori x0, {}, 3", in(reg) address, options(nomem, nostack, preserves_flags)) };
}

/// The number of `mstatus` or `sstatus`.
#[cfg(target_os = "none")]
const STATUS: usize = if cfg!(feature = "riscv-m-mode") { 0x300 } else { 0x100 };
/// Its interrupt-enable bit: MIE or SIE.
#[cfg(target_os = "none")]
pub(super) const IRQ: usize = if cfg!(feature = "riscv-m-mode") { 1 << 3 } else { 1 << 1 };

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irqs_enabled() -> usize {
    let status: usize;
    // SAFETY: reads a status register.
    unsafe {
        asm!("csrr {}, {}", out(reg) status, const STATUS, options(nostack, preserves_flags))
    };
    status & IRQ
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_disable() {
    // SAFETY: only holds interrupts back. Without `nomem`, no access moves across it.
    unsafe { asm!("csrci {}, {}", const STATUS, const IRQ, options(nostack, preserves_flags)) };
}

#[cfg(target_os = "none")]
#[inline(always)]
pub(super) fn irq_enable(enabled: usize) {
    if enabled != 0 {
        // SAFETY: the one caller found interrupts enabled, so the kernel is ready for them.
        unsafe { asm!("csrsi {}, {}", const STATUS, const IRQ, options(nostack, preserves_flags)) };
    }
}

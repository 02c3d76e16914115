// SPDX-License-Identifier: MIT OR Apache-2.0

//! Interrupt masking.
//!
//! | | the kernel runs in | masked | not masked, so their handlers must not use this crate's locks |
//! |---|---|---|---|
//! | x86_64 | ring 0 | `RFLAGS.IF` | NMI, machine checks |
//! | aarch64 | EL1 or above | IRQ and FIQ | SError, debug exceptions |
//! | riscv | supervisor mode | `sstatus.SIE` | machine-mode interrupts |
//! | riscv, with the feature `riscv-m-mode` | machine mode | `mstatus.MIE` | NMI |
//!
//! A riscv CPU cannot tell which mode it is in. Without that feature nothing is masked in machine
//! mode, and with it each call traps in supervisor mode. So only the kernel itself should enable it,
//! never a library.

use core::marker::PhantomData;

use super::native;

/// Keeps this CPU's interrupts masked. Dropping it restores the state that it found.
///
/// Drop nested guards innermost first: the outermost one unmasks. Another order can deadlock this
/// crate's locks but cannot corrupt them, since none relies on masking to exclude. Do not drop one
/// inside a critical section of other code that does rely on it.
#[derive(Debug)]
#[must_use = "interrupts are restored when the guard is dropped"]
#[doc(alias = "local_irq_restore")]
pub struct IrqGuard {
    /// The kinds of interrupt that were enabled, as the architecture encodes them.
    enabled: usize,
    this_cpu: PhantomData<*const ()>,
}

/// Masks this CPU's interrupts until the guard is dropped.
#[inline(always)]
pub fn local_irq_save() -> IrqGuard {
    let enabled = native::irqs_enabled();
    native::irq_disable();
    IrqGuard { enabled, this_cpu: PhantomData }
}

/// Whether this CPU's interrupts are masked. On aarch64 it speaks of IRQ alone.
#[inline(always)]
pub fn irqs_disabled() -> bool {
    native::irqs_enabled() & native::IRQ == 0
}

impl Drop for IrqGuard {
    #[inline(always)]
    fn drop(&mut self) {
        native::irq_enable(self.enabled);
    }
}

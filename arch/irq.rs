// SPDX-License-Identifier: MIT OR Apache-2.0

//! Interrupt masking, for kernels in ring 0, at EL1 or in RISC-V supervisor mode.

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
    were_enabled: bool,
    this_cpu: PhantomData<*const ()>,
}

/// Masks this CPU's interrupts until the guard is dropped.
#[inline(always)]
pub fn local_irq_save() -> IrqGuard {
    let were_enabled = native::irqs_enabled();
    native::irq_disable();
    IrqGuard { were_enabled, this_cpu: PhantomData }
}

/// Whether this CPU's interrupts are masked.
#[inline(always)]
pub fn irqs_disabled() -> bool {
    !native::irqs_enabled()
}

impl Drop for IrqGuard {
    #[inline(always)]
    fn drop(&mut self) {
        if self.were_enabled {
            native::irq_enable();
        }
    }
}

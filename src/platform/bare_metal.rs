// SPDX-License-Identifier: MIT OR Apache-2.0

//! The platform for a kernel without a scheduler.

use super::{slot_of, Platform, SLOTS};
use crate::arch::irq::{local_irq_save, IrqGuard};

/// Masks interrupts through [`arch`](crate::arch), and waits by spinning.
///
/// A riscv kernel that runs in machine mode must enable the feature `riscv-m-mode`. See
/// [`arch::irq`](crate::arch::irq) for what is masked.
///
/// It needs no set-up: it tells CPUs apart by which 16 KiB of memory their stack pointer is in. A
/// kernel that numbers its CPUs is faster with a [`Platform`] of its own.
#[derive(Clone, Copy, Debug)]
pub enum BareMetal {}

impl Platform for BareMetal {
    type Guard = IrqGuard;

    #[inline]
    fn enter() -> IrqGuard {
        local_irq_save()
    }

    #[inline]
    fn cpu() -> usize {
        let on_stack = 0_u8;
        slot_of::<SLOTS>((&raw const on_stack).addr() >> 14)
    }
}

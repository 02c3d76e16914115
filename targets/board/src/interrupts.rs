// SPDX-License-Identifier: MIT OR Apache-2.0

//! Masking this CPU's interrupts. Every timer and IPI handler runs with them masked.
//!
//! A host thread has no real interrupts. It takes those that are pending when it unmasks, and when
//! it calls [`now`](crate::now) or [`relax`](crate::relax) unmasked.

use crate::machine;
use core::marker::PhantomData;

/// Keeps interrupts masked. Dropping it restores the state that [`mask`] found.
#[must_use = "interrupts are restored when this is dropped"]
pub struct Masked {
    were_enabled: bool,
    this_cpu_only: PhantomData<*const ()>,
}

/// Masks interrupts until the result is dropped. Calls may nest.
pub fn mask() -> Masked {
    let were_enabled = are_enabled();
    machine::disable_interrupts();
    Masked { were_enabled, this_cpu_only: PhantomData }
}

/// Whether this CPU takes interrupts.
pub fn are_enabled() -> bool {
    machine::interrupts_enabled()
}

impl Drop for Masked {
    fn drop(&mut self) {
        if self.were_enabled {
            machine::enable_interrupts();
        }
    }
}

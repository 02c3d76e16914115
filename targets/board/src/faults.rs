// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page faults, and their handler.

use spin::Once;

/// What an instruction tried to do with an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Load from it.
    Read,
    /// Store to it, perhaps atomically.
    Write,
    /// Fetch an instruction from it.
    Execute,
}

/// An access that the page table does not allow.
#[derive(Clone, Copy, Debug)]
pub struct PageFault {
    /// The address that was accessed.
    pub address: usize,
    /// The kind of access.
    pub access: Access,
    /// The address of the instruction, or 0 on the host.
    pub pc: usize,
}

static HANDLER: Once<fn(&PageFault) -> bool> = Once::new();

/// Sets the page-fault handler. It returns `true` to retry the instruction. After `false`, a
/// [`load`](crate::mmu::load) or [`store`](crate::mmu::store) fails, and any other access panics.
///
/// It runs on the stack of the code that faulted, with interrupts enabled if that code had them
/// enabled. So it may wait for other CPUs, answer their IPIs, and fault in its turn.
///
/// # Panics
///
/// If a handler is already set.
pub fn set_fault_handler(handler: fn(&PageFault) -> bool) {
    assert!(!HANDLER.is_completed(), "a page-fault handler is already set");
    HANDLER.call_once(|| handler);
}

/// Whether the handler has resolved `fault`.
pub(crate) fn resolve(fault: &PageFault) -> bool {
    HANDLER.get().is_some_and(|handler| handler(fault))
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The boot page table, and page faults.
//!
//! Every CPU runs in supervisor mode with the MMU on and one shared table, which maps memory and
//! the board's devices at their physical addresses and leaves [`UNMAPPED`] to the program.
//!
//! | machine | format | a root entry spans |
//! |---|---|---|
//! | x86_64 | four levels, no-execute enabled | 512 GiB |
//! | aarch64 | four levels of 4 KiB under `TTBR0_EL1`; attribute 0 is device, 1 is memory | 512 GiB |
//! | riscv64 | Sv39 | 1 GiB |
//! | riscv32 | Sv32 | 4 MiB |

use super::arch;
use core::ops::Range;
use spin::Once;

/// Addresses that the board never maps. They start and end at entries of the root table.
pub const UNMAPPED: Range<usize> = arch::UNMAPPED;

/// The bytes of address space that one entry of the root table covers.
pub const ROOT_ENTRY_SPAN: usize = arch::ROOT_ENTRY_SPAN;

extern "C" {
    static mut board_root_table: usize;
}

/// The first entry of the root table, which fills one 4 KiB page.
pub fn root_table() -> *mut usize {
    &raw mut board_root_table
}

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
    /// The address of the instruction.
    pub pc: usize,
}

static HANDLER: Once<fn(&PageFault) -> bool> = Once::new();

/// Sets the page-fault handler. It returns `true` to retry the instruction, `false` to panic.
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

/// Called by the trap entry, which has saved all that another trap would overwrite.
pub(super) fn handle(fault: PageFault, interrupts_were_enabled: bool) {
    if interrupts_were_enabled {
        arch::enable_interrupts();
    }
    let resolved = HANDLER.get().is_some_and(|handler| handler(&fault));
    arch::disable_interrupts();
    let PageFault { address, access, pc } = fault;
    assert!(resolved, "unhandled page fault: {access:?} of {address:#x} at pc {pc:#x}");
}

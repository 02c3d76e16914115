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

pub use crate::faults::{set_fault_handler, Access, PageFault};

use super::{arch, tables};
use crate::faults;
use core::ops::Range;

/// Addresses that the board never maps. They start and end at entries of the root table.
pub const UNMAPPED: Range<usize> = arch::UNMAPPED.start..tables::START;

/// The bytes of address space that one entry of the root table covers.
pub const ROOT_ENTRY_SPAN: usize = arch::ROOT_ENTRY_SPAN;

extern "C" {
    static mut board_root_table: usize;
}

/// The first entry of the root table, which fills one 4 KiB page.
pub fn root_table() -> *mut usize {
    &raw mut board_root_table
}

/// Drops all that this CPU has cached of the tables. Call it after a change to the root, or to any
/// other entry that points at a table, even one that was invalid.
pub fn flush_tables() {
    arch::flush_tables();
}

/// Called by the trap entry, which has saved all that another trap would overwrite, and which
/// resumes at `pc`.
pub(super) fn handle(
    address: usize,
    access: Access,
    pc: &mut usize,
    interrupts_were_enabled: bool,
) {
    if interrupts_were_enabled {
        arch::enable_interrupts();
    }
    let resolved = faults::resolve(&PageFault { address, access, pc: *pc });
    arch::disable_interrupts();
    if !resolved {
        *pc = tables::recovery(*pc).unwrap_or_else(|| {
            panic!("unhandled page fault: {access:?} of {address:#x} at pc {pc:#x}")
        });
    }
}

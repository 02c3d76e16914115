// SPDX-License-Identifier: MIT OR Apache-2.0

//! EL0: the Arm Architecture Reference Manual, "The AArch64 exception model" and `ESR_EL1`.

use crate::faults::Access;
use crate::machine::register::Register;
use crate::user::{Context, Exception, Trap};
use core::arch::{asm, global_asm};
use core::ptr;

/// The machine that a program's ELF header must name.
pub const ELF_MACHINE: u16 = 183;

// A context has x0 to x30, sp, pc and the status, and then what `board_resume_user` loads.
pub const ARGUMENTS: [usize; 6] = [0, 1, 2, 3, 4, 5];
pub const NUMBER: usize = 8;
pub const RESULT: usize = 0;
pub const STACK: usize = 31;
pub const PC: usize = 32;
pub const THREAD_POINTER: usize = 34;
pub const WORDS: usize = THREAD_POINTER + 4 + 64;
pub const CALL_BYTES: usize = 4;

// SAFETY: the firmware configuration device's data register. Only its DMA register reaches memory.
const FIRMWARE_DATA: Register<u8> = unsafe { Register::at(0x902_0000) };
// SAFETY: its selector, which is big-endian.
const FIRMWARE_SELECTOR: Register<u16> = unsafe { Register::at(0x902_0008) };

global_asm!(include_str!("user.s"));

extern "C" {
    fn board_run_user();
    fn board_resume_user(from: *const usize);
    fn board_suspend_user(to: *mut usize);
}

/// A status of 0 is EL0, with nothing masked.
pub fn initial() -> [usize; WORDS] {
    [0; WORDS]
}

pub fn resume(context: &Context) {
    // SAFETY: it reads the rest of the context, into registers that the kernel does not use.
    unsafe { board_resume_user(context.0[THREAD_POINTER..].as_ptr()) };
}

pub fn suspend(context: &mut Context) {
    // SAFETY: it writes the rest of the context.
    unsafe { board_suspend_user(context.0[THREAD_POINTER..].as_mut_ptr()) };
}

#[inline]
pub fn run(context: &mut Context) -> Trap {
    const INTERRUPT: usize = 9;
    const INSTRUCTION_ABORT: usize = 0x20;
    const DATA_ABORT: usize = 0x24;
    const WRITE: usize = 1 << 6;
    /// Cache maintenance is reported as a write, but needs only the right to read.
    const MAINTENANCE: usize = 1 << 8;
    let (vector, syndrome, address): (usize, usize, usize);
    // SAFETY: the context's status is EL0's. The code writes only the context, and every register
    // that it loses is named.
    unsafe {
        asm!("bl {}", "mrs x1, esr_el1", "mrs x2, far_el1", sym board_run_user,
            inout("x0") ptr::from_mut(context).expose_provenance() => vector,
            out("x1") syndrome, out("x2") address,
            out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _, out("x25") _,
            out("x26") _, out("x27") _, out("x28") _, clobber_abi("C"));
    }
    if vector == INTERRUPT {
        super::interrupt();
        return Trap::Interrupt;
    }
    // Address-size, translation, access-flag and permission faults, at any level.
    let from_table = syndrome & 0x3f < 16;
    let is_write = syndrome & (WRITE | MAINTENANCE) == WRITE;
    match syndrome >> 26 & 0x3f {
        0x15 => Trap::Call,
        INSTRUCTION_ABORT if from_table => Trap::Fault(address, Access::Execute),
        DATA_ABORT if from_table && is_write => Trap::Fault(address, Access::Write),
        DATA_ABORT if from_table => Trap::Fault(address, Access::Read),
        INSTRUCTION_ABORT | DATA_ABORT | 0x22 | 0x26 => Trap::Exception(Exception::Bus),
        0x2c => Trap::Exception(Exception::Arithmetic),
        0x3c => Trap::Exception(Exception::Breakpoint),
        _ => Trap::Exception(Exception::Illegal),
    }
}

pub fn select_firmware(item: u16) {
    FIRMWARE_SELECTOR.write(item.to_be());
}

pub fn read_firmware() -> u8 {
    FIRMWARE_DATA.read()
}

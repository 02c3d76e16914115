// SPDX-License-Identifier: MIT OR Apache-2.0

//! User mode on riscv64: the privileged specification, "Supervisor-level ISA".

use crate::faults::Access;
use crate::user::{Context, Exception, Trap};
use core::arch::{asm, global_asm};

/// The machine that a program's ELF header must name.
pub const ELF_MACHINE: u16 = 243;

// A context has pc in the place of x0, x1 to x31, f0 to f31, and two more words.
pub const PC: usize = 0;
pub const STACK: usize = 2;
pub const THREAD_POINTER: usize = 4;
pub const ARGUMENTS: [usize; 6] = [10, 11, 12, 13, 14, 15];
pub const NUMBER: usize = 17;
pub const RESULT: usize = 10;
const FLOAT: usize = 32;
const FLOAT_STATUS: usize = 64;
const KERNEL_STACK: usize = 65;
pub const WORDS: usize = 66;
pub const CALL_BYTES: usize = 4;

global_asm!(
    include_str!("user.s"),
    float = const FLOAT,
    float_status = const FLOAT_STATUS,
    kernel_stack = const KERNEL_STACK,
);

extern "C" {
    fn board_run_user(context: *mut usize);
}

pub fn initial() -> [usize; WORDS] {
    if super::MACHINE_MODE {
        panic!("a board in machine mode runs no programs");
    }
    [0; WORDS]
}

/// [`run`] loads every register.
pub fn resume(_: &Context) {}

/// [`run`] saves every register.
pub fn suspend(_: &mut Context) {}

#[inline]
pub fn run(context: &mut Context) -> Trap {
    const CALL: usize = 8;
    let (cause, address): (usize, usize);
    // SAFETY: the code enters user mode, writes only the context, and keeps to the C convention.
    unsafe {
        board_run_user(context.0.as_mut_ptr());
        asm!("csrr {}, scause", "csrr {}, stval", out(reg) cause, out(reg) address,
            options(nostack));
    }
    match cause {
        CALL => {
            // The trap is at the `ecall`, and not after it.
            context.0[PC] += CALL_BYTES;
            Trap::Call
        }
        12 => Trap::Fault(address, Access::Execute),
        13 => Trap::Fault(address, Access::Read),
        15 => Trap::Fault(address, Access::Write),
        _ if super::interrupt(cause) => Trap::Interrupt,
        0 | 4 | 6 => Trap::Exception(Exception::Bus),
        1 | 5 | 7 => Trap::Exception(Exception::Protection),
        3 => Trap::Exception(Exception::Breakpoint),
        _ => Trap::Exception(Exception::Illegal),
    }
}

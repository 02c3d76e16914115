// SPDX-License-Identifier: MIT OR Apache-2.0

//! The interrupt descriptor table, and what each vector does.

use super::{apic, INTERRUPT_FLAG};
use crate::paging::{self, Access};
use core::arch::{asm, global_asm};
use spin::Once;

pub const BREAKPOINT: u32 = 3;
pub const PAGE_FAULT: u32 = 14;
pub const TIMER: u32 = 32;
pub const IPI: u32 = 33;
pub const SPURIOUS: u32 = 47;
const VECTORS: usize = 48;

global_asm!(include_str!("trap.s"), vectors = const VECTORS, trap = sym trap, options(att_syntax));

extern "C" {
    static board_trap_stubs: [[u8; 16]; VECTORS];
}

/// Makes this CPU enter [`trap`] for every vector, with interrupts masked.
pub fn install() {
    #[repr(C, packed)]
    struct Pointer(u16, *const [u128; VECTORS]);
    static TABLE: Once<[u128; VECTORS]> = Once::new();

    let table = TABLE.call_once(|| {
        core::array::from_fn(|vector| {
            const CODE_SEGMENT: u128 = 8 << 16;
            const INTERRUPT_GATE: u128 = 0x8e << 40;
            let stub = ((&raw const board_trap_stubs).addr() + 16 * vector) as u128;
            // The one vector that a program may raise by an instruction.
            let ring = if vector == BREAKPOINT as usize { 3 << 45 } else { 0 };
            stub & 0xffff | CODE_SEGMENT | INTERRUPT_GATE | ring | (stub >> 16) << 48
        })
    });
    let pointer = Pointer(size_of_val(table) as u16 - 1, table);
    // SAFETY: the table is static, and each of its gates leads to that vector's stub.
    unsafe { asm!("lidt [{}]", in(reg) &pointer, options(readonly, nostack)) };
}

extern "C" fn trap(vector: u32, error: usize, address: usize, pc: &mut usize, flags: usize) {
    match vector {
        PAGE_FAULT => paging::handle(address, access(error), pc, flags & INTERRUPT_FLAG != 0),
        TIMER.. => interrupt(vector),
        _ => panic!("unhandled exception: vector {vector}, error {error:#x} at pc {pc:#x}"),
    }
}

/// Reads a page fault's error code.
#[inline]
pub fn access(error: usize) -> Access {
    if error & 1 << 1 != 0 {
        Access::Write
    } else if error & 1 << 4 != 0 {
        Access::Execute
    } else {
        Access::Read
    }
}

pub fn interrupt(vector: u32) {
    let handler = match vector {
        SPURIOUS => return,
        TIMER => crate::timer::tick,
        IPI => crate::ipi::receive,
        _ => panic!("unexpected interrupt {vector}"),
    };
    apic::end_interrupt();
    handler();
}

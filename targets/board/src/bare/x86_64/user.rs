// SPDX-License-Identifier: MIT OR Apache-2.0

//! Ring 3: Intel's manual, volume 3A, "Interrupt and exception handling" and "Fast system calls".

use super::trap::{self, BREAKPOINT, PAGE_FAULT, TIMER};
use super::{Port, INTERRUPT_FLAG};
use crate::user::{Context, Exception, Trap};
use crate::MAX_CPUS;
use core::arch::{asm, global_asm};
use core::mem::offset_of;

/// The machine that a program's ELF header must name.
pub const ELF_MACHINE: u16 = 62;

// A context has the registers in the order of `user.s`, a trap's words, and an `fxsave` area.
pub const ARGUMENTS: [usize; 6] = [10, 11, 12, 7, 9, 8];
pub const NUMBER: usize = 14;
pub const RESULT: usize = NUMBER;
const VECTOR: usize = 15;
const ERROR: usize = 16;
pub const PC: usize = 17;
pub const STACK: usize = 20;
const FRAME_END: usize = 22;
pub const THREAD_POINTER: usize = 22;
const FLOAT: usize = 24;
pub const WORDS: usize = FLOAT + 64;
pub const CALL_BYTES: usize = 2;

/// What a context has for a vector after `syscall`.
const SYSTEM_CALL: u32 = 64;
const FS_BASE: u32 = 0xc000_0100;

// The selectors of the table in `boot.s`.
const KERNEL_CODE: usize = 8;
const USER_DATA: usize = 32 | 3;
const USER_CODE: usize = 40 | 3;
const FIRST_TASK: usize = 48;

/// What the base of `gs` points at in the kernel.
#[repr(C, align(256))]
pub struct Cpu {
    id: usize,
    kernel_stack: usize,
    user_stack: usize,
    padding: u32,
    /// The task-state segment is the rest.
    task: u32,
    trap_stack: usize,
    unused_stacks: [usize; 11],
    reserved: u16,
    port_map: u16,
}

// SAFETY: it is all integers.
pub static mut CPUS: [Cpu; MAX_CPUS] = unsafe { core::mem::zeroed() };

global_asm!(
    include_str!("user.s"),
    kernel_stack = const offset_of!(Cpu, kernel_stack),
    user_stack = const offset_of!(Cpu, user_stack),
    trap_stack = const offset_of!(Cpu, trap_stack),
    frame = const FRAME_END * 8,
    system_call = const SYSTEM_CALL,
    options(att_syntax),
);

extern "C" {
    fn board_run_user();
    fn board_system_call();
    static mut board_task_descriptors: [[usize; 2]; MAX_CPUS];
}

/// Writes a model-specific register.
///
/// # Safety
///
/// The value must be valid for it, and harmless to the kernel.
unsafe fn write_msr(register: u32, value: usize) {
    // SAFETY: the caller's contract.
    unsafe {
        asm!("wrmsr", in("ecx") register, in("eax") value, in("edx") value >> 32, options(nostack));
    }
}

/// Gives this CPU its ways in from user mode.
pub fn init() {
    const TASK_BYTES: usize = 104;
    const PRESENT_TASK: usize = 0x89 << 40;
    const STAR: u32 = 0xc000_0081;
    const LSTAR: u32 = 0xc000_0082;
    const FMASK: u32 = 0xc000_0084;
    /// Single-stepping, interrupts, direction, nested task and alignment check.
    const CLEARED_FLAGS: usize = 1 << 8 | INTERRUPT_FLAG | 1 << 10 | 1 << 14 | 1 << 18;
    const { assert!(offset_of!(Cpu, port_map) + 2 - offset_of!(Cpu, task) == TASK_BYTES) };
    let id = super::cpu_id();
    // SAFETY: only this CPU uses its elements. The descriptor is for its segment, which is below
    // 4 GiB, and `syscall` leads to its entry with interrupts masked.
    unsafe {
        // A map that starts past the segment's end forbids every port.
        CPUS[id].port_map = TASK_BYTES as u16;
        let task = (&raw const CPUS[id].task).addr();
        board_task_descriptors[id][0] =
            (TASK_BYTES - 1) | (task & 0xff_ffff) << 16 | PRESENT_TASK | (task >> 24) << 56;
        asm!("ltr {:x}", in(reg) FIRST_TASK + 16 * id, options(nostack));
        write_msr(STAR, KERNEL_CODE << 32);
        write_msr(LSTAR, (board_system_call as *const ()).addr());
        write_msr(FMASK, CLEARED_FLAGS);
    }
}

pub fn initial() -> [usize; WORDS] {
    let mut words = [0; WORDS];
    words[PC + 1..FRAME_END].copy_from_slice(&[USER_CODE, INTERRUPT_FLAG | 2, 0, USER_DATA]);
    // The control words of x87 and SSE, with every exception masked.
    (words[FLOAT], words[FLOAT + 3]) = (0x37f, 0x1f80);
    words
}

pub fn resume(context: &Context) {
    // SAFETY: the area is aligned, and from `initial` or `fxsave`. The pointer is canonical. The
    // kernel uses none of these registers.
    unsafe {
        asm!("fxrstor64 [{}]", in(reg) context.0[FLOAT..].as_ptr(), options(nostack));
        write_msr(FS_BASE, context.0[THREAD_POINTER]);
    }
}

/// The thread pointer needs no saving: only the kernel can give it a value.
pub fn suspend(context: &mut Context) {
    // SAFETY: the area is aligned, and has 512 bytes.
    unsafe { asm!("fxsave64 [{} + {}]", in(reg) context, const FLOAT * 8, options(nostack)) };
}

#[inline(always)]
pub fn run(context: &mut Context) -> Trap {
    let address: usize;
    // SAFETY: the context's selectors are ring 3's, and its address is canonical. The code writes
    // only the context, and every register that it loses is named.
    unsafe {
        asm!("call {}", "mov rax, cr2", sym board_run_user, in("rdi") &raw mut *context,
            out("rax") address, out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("C"));
    }
    match context.0[VECTOR] as u32 {
        PAGE_FAULT => Trap::Fault(address, trap::access(context.0[ERROR])),
        SYSTEM_CALL => Trap::Call,
        vector => rare(vector).map_or(Trap::Interrupt, Trap::Exception),
    }
}

/// Handles an interrupt, or names an exception.
#[cold]
fn rare(vector: u32) -> Option<Exception> {
    Some(match vector {
        TIMER.. => {
            trap::interrupt(vector);
            return None;
        }
        0 | 16 | 19 => Exception::Arithmetic,
        1 | BREAKPOINT => Exception::Breakpoint,
        6 => Exception::Illegal,
        11 | 12 | 17 => Exception::Bus,
        _ => Exception::Protection,
    })
}

pub fn select_firmware(item: u16) {
    Port::FirmwareSelector.write_word(item);
}

pub fn read_firmware() -> u8 {
    Port::FirmwareData.read()
}

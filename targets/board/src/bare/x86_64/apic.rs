// SPDX-License-Identifier: MIT OR Apache-2.0

//! The local APIC: IPIs, the timer, and starting CPUs.

use super::trap::{IPI, SPURIOUS, TIMER};
use crate::interrupts;
use crate::machine::register::Register;
use core::ptr;
use core::sync::atomic::{fence, Ordering};

const fn register(offset: usize) -> Register<u32> {
    // SAFETY: the offsets below name registers of the local APIC, which accesses no memory.
    unsafe { Register::at(0xfee0_0000 + offset) }
}

const END_OF_INTERRUPT: Register<u32> = register(0xb0);
const SPURIOUS_VECTOR: Register<u32> = register(0xf0);
const COMMAND: Register<u32> = register(0x300);
const DESTINATION: Register<u32> = register(0x310);
const TIMER_VECTOR: Register<u32> = register(0x320);
const LEGACY_LINE: Register<u32> = register(0x350);
const TIMER_COUNT: Register<u32> = register(0x380);
const TIMER_DIVIDER: Register<u32> = register(0x3e0);

/// The rate of QEMU's APIC timer when it is not divided.
const TICKS_PER_MICRO: u32 = 1000;
/// A page of free memory that real mode can reach.
const TRAMPOLINE: usize = 0x8000;

extern "C" {
    static board_trampoline: u8;
    static board_trampoline_end: u8;
}

pub fn init() {
    const ENABLED: u32 = 1 << 8;
    const MASKED: u32 = 1 << 16;
    const UNDIVIDED: u32 = 0b1011;
    SPURIOUS_VECTOR.write(ENABLED | SPURIOUS);
    LEGACY_LINE.write(MASKED);
    TIMER_DIVIDER.write(UNDIVIDED);
    TIMER_VECTOR.write(TIMER);
}

pub fn end_interrupt() {
    END_OF_INTERRUPT.write(0);
}

pub fn set_timer(micros: Option<u32>) {
    TIMER_COUNT.write(micros.unwrap_or(0) * TICKS_PER_MICRO);
}

fn send(cpu: usize, command: u32) {
    const PENDING: u32 = 1 << 12;
    const ASSERT: u32 = 1 << 14;
    // A handler that sends an IPI of its own must not come between the two writes.
    let _masked = interrupts::mask();
    fence(Ordering::SeqCst);
    // A write while the last command is still being sent could change or lose that one.
    while COMMAND.read() & PENDING != 0 {
        core::hint::spin_loop();
    }
    DESTINATION.write((cpu as u32) << 24);
    COMMAND.write(command | ASSERT);
}

pub fn interrupt_cpu(cpu: usize) {
    send(cpu, IPI);
}

pub fn start_cpus(count: usize) {
    const INIT: u32 = 5 << 8;
    const START_UP: u32 = 6 << 8;
    let (start, end) = (&raw const board_trampoline, &raw const board_trampoline_end);
    let copy = ptr::with_exposed_provenance_mut(TRAMPOLINE);
    // SAFETY: the symbols bound the trampoline, and the firmware has finished with the page.
    unsafe { start.copy_to_nonoverlapping(copy, end.addr() - start.addr()) };
    (1..count).for_each(|cpu| send(cpu, INIT));
    // A CPU misses a start-up that comes while it resets, and ignores one once it is running.
    while crate::machine::ONLINE.load(Ordering::Relaxed) < count {
        (1..count).for_each(|cpu| send(cpu, START_UP | (TRAMPOLINE >> 12) as u32));
        let sent = crate::now();
        while (crate::now() - sent).as_millis() < 1 {}
    }
}

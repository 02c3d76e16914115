// SPDX-License-Identifier: MIT OR Apache-2.0

//! QEMU's riscv `virt` machine, 32- and 64-bit, in supervisor or machine mode.

#[cfg(target_arch = "riscv64")]
pub mod initrd;
#[cfg(target_arch = "riscv64")]
pub mod user;

pub use super::device_tree::boot_info;
// An Sv32 entry is the low half of an Sv39 one.
pub use page_table_entry::riscv::Rv64PTE as Entry;

use super::paging::{self, Access};
use super::register::Register;
use core::arch::{asm, global_asm};
use core::ops::Range;
use core::time::Duration;

const IS_64_BIT: bool = cfg!(target_arch = "riscv64");
const MACHINE_MODE: bool = cfg!(feature = "riscv-m-mode");

/// The name of the machine.
pub const ARCH: &str = if IS_64_BIT { "riscv64" } else { "riscv32" };
pub const ROOT_ENTRY_SPAN: usize = if IS_64_BIT { 1 << 30 } else { 1 << 22 };
pub const UNMAPPED: Range<usize> = 128 * ROOT_ENTRY_SPAN..256 * ROOT_ENTRY_SPAN;

const CLINT: usize = 0x200_0000;
const TICKS_PER_MICRO: u64 = 10;
/// The number of the privilege mode, by which its registers, bits and interrupts are numbered.
const MODE: usize = if MACHINE_MODE { 3 } else { 1 };
/// `mstatus` or `sstatus`, its interrupt-enable bit, and that bit's value before a trap.
const STATUS: usize = MODE << 8;
const ENABLED: usize = 1 << MODE;
const WERE_ENABLED: usize = ENABLED << 4;

// SAFETY: the 16550 serial port's data register.
const UART_DATA: Register<u8> = unsafe { Register::at(0x1000_0000) };
// SAFETY: its line status register.
const UART_STATUS: Register<u8> = unsafe { Register::at(0x1000_0005) };
// SAFETY: the test device, which powers the machine off or resets it.
const POWER: Register<u32> = unsafe { Register::at(0x10_0000) };

global_asm!(
    include_str!("boot.s"),
    word = const size_of::<usize>(),
    machine_mode = const MACHINE_MODE as usize,
    max_cpus = const crate::MAX_CPUS,
    stack_size = const super::STACK_SIZE,
    stacks = sym super::STACKS,
    boot = sym super::boot,
);
global_asm!(
    include_str!("trap.s"),
    word = const size_of::<usize>(),
    machine_mode = const MACHINE_MODE as usize,
    // Of the two targets, riscv64gc has floating point and riscv32imac has not.
    float = const IS_64_BIT as usize,
    trap = sym trap,
);

macro_rules! read_csr {
    ($name:literal) => {{
        let value: usize;
        // SAFETY: reading a counter has no effect.
        unsafe { asm!(concat!("csrr {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

extern "C" fn trap(cause: usize, address: usize, pc: &mut usize, status: usize) {
    let access = match cause {
        12 => Access::Execute,
        13 => Access::Read,
        15 => Access::Write,
        _ if interrupt(cause) => return,
        _ => panic!("unhandled exception: scause {cause:#x}, stval {address:#x} at pc {pc:#x}"),
    };
    paging::handle(address, access, pc, status & WERE_ENABLED != 0);
}

/// Handles `cause` if it is an interrupt, and says whether it is.
fn interrupt(cause: usize) -> bool {
    const INTERRUPT: usize = 1 << (usize::BITS - 1);
    const SOFTWARE: usize = INTERRUPT | MODE;
    const TIMER: usize = INTERRUPT | (4 + MODE);
    match cause {
        SOFTWARE => {
            set_ipi(cpu_id(), false);
            acknowledge();
            crate::ipi::receive();
        }
        TIMER => {
            set_timer(None);
            acknowledge();
            crate::timer::tick();
        }
        _ => return false,
    }
    true
}

/// Lowers both interrupts. The firmware raises again any whose source is still active.
fn acknowledge() {
    if !MACHINE_MODE {
        // SAFETY: the firmware in `boot.s` changes no register and no memory.
        unsafe { asm!("ecall", options(nostack)) };
    }
}

fn set_ipi(cpu: usize, raised: bool) {
    // SAFETY: the fences order the device write with the memory accesses around it. The register
    // is the software-interrupt bit of a CPU that exists.
    unsafe {
        asm!("fence", options(nostack));
        Register::<u32>::at(CLINT + 4 * cpu).write(raised.into());
        asm!("fence", options(nostack));
    }
}

pub fn interrupt_cpu(cpu: usize) {
    set_ipi(cpu, true);
}

pub fn init_cpu() {
    const SOFTWARE_AND_TIMER: usize = 0x11 << MODE;
    set_timer(None);
    if MACHINE_MODE {
        // SAFETY: `trap` handles both, and they are still masked.
        unsafe { asm!("csrw mie, {}", in(reg) SOFTWARE_AND_TIMER, options(nostack)) };
    }
    acknowledge();
}

pub fn start_cpus(count: usize) {
    (1..count).for_each(interrupt_cpu);
}

/// The id of this CPU.
pub fn cpu_id() -> usize {
    let id;
    // SAFETY: reads the register in which the boot code leaves the id.
    unsafe { asm!("mv {}, tp", out(reg) id, options(pure, nomem, nostack)) };
    id
}

#[cfg(target_arch = "riscv64")]
fn ticks() -> u64 {
    read_csr!("time") as u64
}

#[cfg(target_arch = "riscv32")]
fn ticks() -> u64 {
    loop {
        let (high, low) = (read_csr!("timeh"), read_csr!("time"));
        if high == read_csr!("timeh") {
            return (high as u64) << 32 | low as u64;
        }
    }
}

/// The time since an arbitrary moment, the same for all CPUs.
pub fn now() -> Duration {
    Duration::from_nanos(ticks() * (1000 / TICKS_PER_MICRO))
}

pub fn set_timer(micros: Option<u32>) {
    // Centuries away, yet small enough for QEMU to convert to nanoseconds.
    const NEVER: u64 = 1 << 56;
    let deadline = micros.map_or(NEVER, |micros| ticks() + u64::from(micros) * TICKS_PER_MICRO);
    // SAFETY: the two halves of this CPU's timer comparator.
    let [low, high] = [0, 4].map(|at| unsafe { Register::at(CLINT + 0x4000 + 8 * cpu_id() + at) });
    // The deadline must never be in the past between the writes.
    high.write((NEVER >> 32) as u32);
    low.write(deadline as u32);
    high.write((deadline >> 32) as u32);
}

pub fn interrupts_enabled() -> bool {
    let status: usize;
    // SAFETY: reading the status has no effect.
    unsafe { asm!("csrr {}, {}", out(reg) status, const STATUS, options(nomem, nostack)) };
    status & ENABLED != 0
}

pub fn disable_interrupts() {
    // SAFETY: masking interrupts touches no memory.
    unsafe { asm!("csrci {}, {}", const STATUS, const ENABLED, options(nostack)) };
}

pub fn enable_interrupts() {
    // SAFETY: the boot code has installed the trap entry.
    unsafe { asm!("csrsi {}, {}", const STATUS, const ENABLED, options(nostack)) };
}

pub fn halt() {
    // SAFETY: only waits. A pending interrupt ends the wait even while it is masked.
    unsafe { asm!("wfi", options(nostack)) };
}

pub fn flush_tlb(address: usize) {
    // SAFETY: only drops a cached translation.
    unsafe { asm!("sfence.vma {}, zero", in(reg) address, options(nostack)) };
}

/// The form with an address orders only leaf entries.
pub fn flush_tables() {
    // SAFETY: only drops cached translations.
    unsafe { asm!("sfence.vma", options(nostack)) };
}

/// # Safety
///
/// The root table at `address` maps the kernel as the boot table does.
#[inline]
pub unsafe fn load_root(address: usize) {
    const PAGED: usize = 1 << (usize::BITS - 1);
    const REACH_USER_PAGES: usize = 1 << 18;
    // SAFETY: the caller's contract.
    unsafe {
        asm!("csrw satp, {}", "sfence.vma", "csrs sstatus, {}", in(reg) PAGED | address >> 12,
            in(reg) REACH_USER_PAGES, options(nostack));
    }
}

/// `fence.i` orders only its own CPU's fetches.
pub fn sync_code(_page: *mut u8) {
    // SAFETY: a fence changes nothing.
    crate::ipi::call(0..crate::cpu_count(), || unsafe { asm!("fence.i", options(nostack)) });
}

pub fn put_byte(byte: u8) {
    const READY: u8 = 1 << 5;
    while UART_STATUS.read() & READY == 0 {}
    UART_DATA.write(byte);
}

pub fn power_off() -> ! {
    POWER.write(0x5555);
    super::stop()
}

/// Resets the machine, which ends the program with no status, as a crash does.
pub fn reset() -> ! {
    POWER.write(0x7777);
    super::stop()
}

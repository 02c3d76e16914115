// SPDX-License-Identifier: MIT OR Apache-2.0

//! QEMU's aarch64 `virt` machine with a version 2 interrupt controller (GIC), at EL1.

pub mod user;

pub use super::device_tree::boot_info;
pub use page_table_entry::aarch64::A64PTE as Entry;

use super::paging::{self, Access};
use super::register::Register;
use core::arch::{asm, global_asm};
use core::ops::Range;
use core::time::Duration;

/// The name of the machine.
pub const ARCH: &str = "aarch64";
pub const ROOT_ENTRY_SPAN: usize = 1 << 39;
pub const UNMAPPED: Range<usize> = 1 << 39..1 << 47;

/// The interrupt-mask bit of `DAIF` and of a saved status.
const IRQ_MASKED: u64 = 1 << 7;
const IPI: u32 = 0;
const VIRTUAL_TIMER: u32 = 27;
const SPURIOUS: u32 = 1023;

const fn gic(offset: usize) -> Register<u32> {
    // SAFETY: the offsets below name registers of the GIC, which accesses no memory.
    unsafe { Register::at(0x800_0000 + offset) }
}

const DISTRIBUTOR_CONTROL: Register<u32> = gic(0);
const SET_ENABLE: Register<u32> = gic(0x100);
const SEND_IPI: Register<u32> = gic(0xf00);
const CPU_CONTROL: Register<u32> = gic(0x1_0000);
const PRIORITY_MASK: Register<u32> = gic(0x1_0004);
const ACKNOWLEDGE: Register<u32> = gic(0x1_000c);
const END_OF_INTERRUPT: Register<u32> = gic(0x1_0010);

// SAFETY: the PL011 serial port's data register.
const UART_DATA: Register<u32> = unsafe { Register::at(0x900_0000) };
// SAFETY: its flag register.
const UART_FLAGS: Register<u32> = unsafe { Register::at(0x900_0018) };

global_asm!(
    include_str!("boot.s"),
    stack_size = const super::STACK_SIZE,
    stacks = sym super::STACKS,
    boot = sym super::boot,
);
global_asm!(include_str!("trap.s"), trap = sym trap);

extern "C" {
    fn _start() -> !;
}

macro_rules! read_register {
    ($name:literal) => {{
        let value: u64;
        // SAFETY: reading a status, id or counter register has no effect.
        unsafe { asm!(concat!("mrs {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

extern "C" fn trap(vector: usize, syndrome: u64, address: usize, pc: &mut usize, status: u64) {
    const SYNCHRONOUS: usize = 4;
    const INTERRUPT: usize = 5;
    const INSTRUCTION_ABORT: u64 = 0x21;
    const DATA_ABORT: u64 = 0x25;
    // Translation, access-flag and permission faults, at any level.
    let from_table = (4..16).contains(&(syndrome & 0x3f));
    let access = match (vector, syndrome >> 26 & 0x3f) {
        (INTERRUPT, _) => return interrupt(),
        (SYNCHRONOUS, INSTRUCTION_ABORT) if from_table => Access::Execute,
        (SYNCHRONOUS, DATA_ABORT) if from_table && syndrome & 1 << 6 != 0 => Access::Write,
        (SYNCHRONOUS, DATA_ABORT) if from_table => Access::Read,
        _ => panic!("unhandled exception: vector {vector}, ESR {syndrome:#x} at pc {pc:#x}"),
    };
    paging::handle(address, access, pc, status & IRQ_MASKED == 0);
}

fn interrupt() {
    let token = ACKNOWLEDGE.read();
    complete_accesses();
    match token & 0x3ff {
        SPURIOUS => return,
        IPI => crate::ipi::receive(),
        VIRTUAL_TIMER => {
            set_timer(None);
            crate::timer::tick();
        }
        other => panic!("unexpected interrupt {other}"),
    }
    END_OF_INTERRUPT.write(token);
}

/// Orders accesses to memory with those to devices.
fn complete_accesses() {
    // SAFETY: a barrier changes nothing.
    unsafe { asm!("dsb sy", options(nostack)) };
}

pub fn interrupt_cpu(cpu: usize) {
    complete_accesses();
    SEND_IPI.write(1 << (16 + cpu) | IPI);
}

/// Refuses a CPU that lacks the atomics of this build. A panic could not: it takes a lock.
fn require_atomics() {
    let has_lse = read_register!("id_aa64isar0_el1") >> 20 & 0xf != 0;
    if cfg!(target_feature = "lse") && !has_lse {
        let message = "this build needs a CPU with LSE, such as neoverse-n1\n@runner exit 101\n";
        message.bytes().for_each(put_byte);
        power_off();
    }
}

pub fn init_cpu() {
    require_atomics();
    DISTRIBUTOR_CONTROL.write(1);
    SET_ENABLE.write(1 << IPI | 1 << VIRTUAL_TIMER);
    PRIORITY_MASK.write(0xff);
    CPU_CONTROL.write(1);
}

/// Calls the power interface. A CPU that it starts begins at `_start`.
fn psci(function: usize, cpu: usize) -> isize {
    let status;
    // SAFETY: the firmware touches no memory and keeps to the C convention. The boot code gives a
    // new CPU a stack of its own.
    unsafe {
        asm!("hvc 0", inout("x0") function => status, in("x1") cpu, in("x2") _start as *const (),
            clobber_abi("C"), options(nostack));
    }
    status
}

pub fn start_cpus(count: usize) {
    const CPU_ON: usize = 0xc400_0003;
    complete_accesses();
    for cpu in 1..count {
        assert_eq!(psci(CPU_ON, cpu), 0, "PSCI cannot start CPU {cpu}");
    }
}

/// The id of this CPU.
pub fn cpu_id() -> usize {
    read_register!("mpidr_el1") as usize & 0xff
}

/// The time since an arbitrary moment, the same for all CPUs.
pub fn now() -> Duration {
    let (ticks, rate) = (read_register!("cntvct_el0"), read_register!("cntfrq_el0"));
    Duration::new(ticks / rate, (ticks % rate * 1_000_000_000 / rate) as u32)
}

pub fn set_timer(micros: Option<u32>) {
    let ticks = u64::from(micros.unwrap_or(0)) * read_register!("cntfrq_el0") / 1_000_000;
    // SAFETY: programs this CPU's virtual timer, whose interrupt `trap` handles.
    unsafe {
        asm!("msr cntv_ctl_el0, xzr", "msr cntv_tval_el0, {}", "msr cntv_ctl_el0, {}", "isb",
            in(reg) ticks, in(reg) u64::from(micros.is_some()), options(nostack));
    }
}

pub fn interrupts_enabled() -> bool {
    read_register!("daif") & IRQ_MASKED == 0
}

pub fn disable_interrupts() {
    // SAFETY: masking interrupts touches no memory.
    unsafe { asm!("msr daifset, 2", options(nostack)) };
}

pub fn enable_interrupts() {
    // SAFETY: the boot code has installed the vectors.
    unsafe { asm!("msr daifclr, 2", "isb", options(nostack)) };
}

pub fn halt() {
    // SAFETY: only waits. A pending interrupt ends the wait even while it is masked.
    unsafe { asm!("wfi", options(nostack)) };
}

/// The page number for a `tlbi`. The bits above 43 would be a hint of the table level, and an ASID.
const fn page_operand(address: usize) -> usize {
    address >> 12 & ((1 << 44) - 1)
}

const _: () = assert!(page_operand(0xffff_8000_0000_1000) == 0xff8_0000_0001);

pub fn flush_tlb(address: usize) {
    // SAFETY: only drops a cached translation, once the table walker can see the new entry.
    unsafe {
        asm!("dsb ishst", "tlbi vaae1, {}", "dsb nsh", "isb", in(reg) page_operand(address),
            options(nostack));
    }
}

pub fn flush_tables() {
    // SAFETY: only drops cached translations, once the table walker can see the new entries.
    unsafe { asm!("dsb ishst", "tlbi vmalle1", "dsb nsh", "isb", options(nostack)) };
}

/// # Safety
///
/// The root table at `address` maps the kernel as the boot table does.
#[inline]
pub unsafe fn load_root(address: usize) {
    // SAFETY: the caller's contract.
    unsafe { asm!("dsb ishst", "msr ttbr0_el1, {}", "isb", in(reg) address, options(nostack)) };
    flush_tables();
}

pub fn sync_code(page: *mut u8) {
    let line = 4 << (read_register!("ctr_el0") >> 16 & 0xf);
    // SAFETY: cleaning the data cache and dropping every CPU's instruction cache change no value.
    unsafe {
        for offset in (0..crate::mmu::PAGE_SIZE).step_by(line) {
            asm!("dc cvau, {}", in(reg) page.wrapping_add(offset), options(nostack));
        }
        asm!("dsb ish", "ic ialluis", "dsb ish", "isb", options(nostack));
    }
}

pub fn put_byte(byte: u8) {
    const FULL: u32 = 1 << 5;
    while UART_FLAGS.read() & FULL != 0 {}
    UART_DATA.write(byte.into());
}

pub fn power_off() -> ! {
    const SYSTEM_OFF: usize = 0x8400_0008;
    psci(SYSTEM_OFF, 0);
    super::stop()
}

/// Resets the machine, which ends the program with no status, as a crash does.
pub fn reset() -> ! {
    const SYSTEM_RESET: usize = 0x8400_0009;
    psci(SYSTEM_RESET, 0);
    super::stop()
}

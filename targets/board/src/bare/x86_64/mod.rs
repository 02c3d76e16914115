// SPDX-License-Identifier: MIT OR Apache-2.0

//! QEMU's `q35` PC, booted through the PVH protocol.

mod apic;
mod clock;
mod trap;
pub mod user;

pub use apic::{interrupt_cpu, set_timer, start_cpus};
pub use clock::now;
pub use page_table_entry::x86_64::X64PTE as Entry;

use super::BootInfo;
use core::arch::{asm, global_asm};
use core::ffi::CStr;
use core::ops::Range;
use core::{ptr, slice};

/// The name of the machine.
pub const ARCH: &str = "x86_64";
pub const ROOT_ENTRY_SPAN: usize = 1 << 39;
pub const UNMAPPED: Range<usize> = 1 << 39..1 << 47;

const INTERRUPT_FLAG: usize = 1 << 9;

global_asm!(
    include_str!("boot.s"),
    max_cpus = const crate::MAX_CPUS,
    cpu_size = const size_of::<user::Cpu>(),
    cpus = sym user::CPUS,
    stack_size = const super::STACK_SIZE,
    stacks = sym super::STACKS,
    boot = sym super::boot,
    options(att_syntax),
);

/// Version 1 of what a PVH loader passes.
#[repr(C)]
struct StartInfo {
    magic: u32,
    version: u32,
    flags_and_modules: [u64; 2],
    command_line: usize,
    acpi_tables: u64,
    regions: usize,
    region_count: u32,
}

#[repr(C)]
struct Region {
    start: usize,
    size: usize,
    kind: u32,
}

/// The I/O ports in use. None of them can make a device access memory.
#[derive(Clone, Copy)]
enum Port {
    PrimaryPicMask = 0x21,
    SecondaryPicMask = 0xa1,
    UartData = 0x3f8,
    UartStatus = 0x3fd,
    FirmwareSelector = 0x510,
    FirmwareData = 0x511,
    PowerControl = 0x604,
}

impl Port {
    fn read(self) -> u8 {
        let value;
        // SAFETY: reading these ports touches no memory.
        unsafe { asm!("in al, dx", in("dx") self as u16, out("al") value, options(nostack)) };
        value
    }

    fn write(self, value: u8) {
        // SAFETY: writing these ports touches no memory.
        unsafe { asm!("out dx, al", in("dx") self as u16, in("al") value, options(nostack)) };
    }

    fn write_word(self, value: u16) {
        // SAFETY: as for `write`.
        unsafe { asm!("out dx, ax", in("dx") self as u16, in("ax") value, options(nostack)) };
    }
}

/// Points at a physical address below 2 MiB, through the mapping that includes page 0.
fn low_memory<T>(address: usize) -> *const T {
    ptr::with_exposed_provenance((1 << 32) + address)
}

/// Describes the machine.
///
/// # Safety
///
/// `address` must be that of the loader's start information.
pub unsafe fn boot_info(address: usize) -> BootInfo {
    const CPU_COUNT: u16 = 5;
    const RAM: u32 = 1;
    // SAFETY: the loader's data lies below the image, where the heap does not reach.
    let info = unsafe { &*low_memory::<StartInfo>(address) };
    assert!(info.magic == 0x336e_c578 && info.version >= 1, "the loader does not speak PVH");
    // SAFETY: version 1 has a memory map of this length, and QEMU always passes a command line.
    let (regions, args) = unsafe {
        let regions =
            slice::from_raw_parts(low_memory::<Region>(info.regions), info.region_count as usize);
        (regions, CStr::from_ptr(low_memory(info.command_line)))
    };
    let image = (&raw const super::board_image_end).addr();
    let ram = regions.iter().filter(|region| region.kind == RAM);
    let mut ram = ram.map(|region| region.start..region.start + region.size);
    Port::FirmwareSelector.write_word(CPU_COUNT);
    BootInfo {
        cpus: u16::from_le_bytes([Port::FirmwareData.read(), Port::FirmwareData.read()]).into(),
        memory_end: ram.find(|ram| ram.contains(&image)).expect("the image overfills memory").end,
        args: args.to_str().expect("the command line is not UTF-8"),
    }
}

pub fn init_cpu() {
    trap::install();
    user::init();
    // The firmware leaves the legacy timer running.
    Port::PrimaryPicMask.write(0xff);
    Port::SecondaryPicMask.write(0xff);
    apic::init();
    clock::init();
}

/// The id of this CPU.
pub fn cpu_id() -> usize {
    let id;
    // SAFETY: the boot code points `gs` at a word that holds the id for good.
    unsafe { asm!("mov {}, gs:[0]", out(reg) id, options(pure, nomem, nostack, preserves_flags)) };
    id
}

pub fn interrupts_enabled() -> bool {
    let flags: usize;
    // SAFETY: only reads the flags, by way of the stack.
    unsafe { asm!("pushfq", "pop {}", out(reg) flags, options(nomem, preserves_flags)) };
    flags & INTERRUPT_FLAG != 0
}

pub fn disable_interrupts() {
    // SAFETY: masking interrupts touches no memory.
    unsafe { asm!("cli", options(nostack)) };
}

pub fn enable_interrupts() {
    // SAFETY: `init_cpu` has installed the descriptor table.
    unsafe { asm!("sti", options(nostack)) };
}

pub fn halt() {
    // SAFETY: as for `enable_interrupts`. `sti` delays interrupts by one instruction, so a pending
    // one ends the `hlt` instead of slipping in before it.
    unsafe { asm!("sti", "hlt", "cli", options(nostack)) };
}

pub fn flush_tlb(address: usize) {
    // SAFETY: only drops a cached translation.
    unsafe { asm!("invlpg [{}]", in(reg) address, options(nostack)) };
}

pub fn flush_tables() {
    // SAFETY: loading the same root again only drops cached translations. None is global.
    unsafe { asm!("mov {0}, cr3", "mov cr3, {0}", out(reg) _, options(nostack)) };
}

/// # Safety
///
/// The root table at `address` maps the kernel as the boot table does.
#[inline]
pub unsafe fn load_root(address: usize) {
    // SAFETY: the caller's contract. No translation is global, so this drops them all.
    unsafe { asm!("mov cr3, {}", in(reg) address, options(nostack)) };
}

/// Instruction fetches are coherent with stores.
#[inline]
pub fn sync_code(_page: *mut u8) {}

pub fn put_byte(byte: u8) {
    const READY: u8 = 1 << 5;
    while Port::UartStatus.read() & READY == 0 {}
    Port::UartData.write(byte);
}

pub fn power_off() -> ! {
    const SLEEP: u16 = 1 << 13;
    Port::PowerControl.write_word(SLEEP);
    super::stop()
}

/// Resets the machine, which ends the program with no status, as a crash does.
pub fn reset() -> ! {
    // SAFETY: a trap with an empty descriptor table is a triple fault, after which nothing runs.
    unsafe { asm!("cli", "lidt [{}]", "ud2", in(reg) &[0u16; 5], options(noreturn, nostack)) }
}

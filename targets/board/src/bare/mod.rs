// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the bare-metal machines share: the order of booting, the stacks and the way out.
//!
//! An architecture's boot code turns on the MMU, gives the CPU its stack from [`STACKS`] and calls
//! [`boot`] with interrupts masked.

#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(any(target_arch = "riscv32", target_arch = "riscv64"), path = "riscv/mod.rs")]
mod arch;

mod console;
#[cfg(not(target_arch = "x86_64"))]
mod device_tree;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod firmware;
mod heap;
pub mod paging;
mod register;
pub mod space;
pub mod tables;
#[cfg(target_pointer_width = "64")]
pub mod user;

pub use arch::{
    cpu_id, disable_interrupts, enable_interrupts, halt, interrupt_cpu, interrupts_enabled, now,
    reset, set_timer, ARCH,
};
pub use console::print_line;
pub use heap::Heap;

use crate::{cpus, println, MAX_CPUS};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use spin::Once;

// The linker reads an input that is not an object as a script. Naming the script as a library
// hands it to every program that depends on this crate, with no flag to set.
#[link(name = "smp-mm-board.ld", modifiers = "+verbatim")]
extern "C" {
    static board_image_end: u8;
}

extern "Rust" {
    /// Defined by [`entry!`](crate::entry).
    fn board_main();
}

const STACK_SIZE: usize = 256 << 10;
/// The far end of a stack, which stays zero unless the stack overflows.
const STACK_MARGIN: usize = 8 << 10;

#[repr(C, align(4096))]
struct Stack([usize; STACK_SIZE / size_of::<usize>()]);

static mut STACKS: [Stack; MAX_CPUS] =
    [const { Stack([0; STACK_SIZE / size_of::<usize>()]) }; MAX_CPUS];

static ARGS: Once<&str> = Once::new();
static ONLINE: AtomicUsize = AtomicUsize::new(0);

/// What the loader says about the machine.
struct BootInfo {
    cpus: usize,
    /// The end of the free memory that follows the image.
    memory_end: usize,
    args: &'static str,
}

/// Where every CPU enters Rust. `loader_data` means something on CPU 0 only.
///
/// # Safety
///
/// Only the boot code may call this, once on each CPU.
unsafe extern "C" fn boot(loader_data: usize) -> ! {
    arch::init_cpu();
    // Release: pairs with the acquire below, so that no interrupt is sent to an unready CPU.
    ONLINE.fetch_add(1, Ordering::Release);
    if cpu_id() != 0 {
        enable_interrupts();
        cpus::serve();
    }
    // SAFETY: this is the value that the loader gave to CPU 0.
    let info = unsafe { arch::boot_info(loader_data) };
    // SAFETY: nothing else uses the memory from the image to `memory_end`, and it is mapped.
    unsafe { heap::init((&raw const board_image_end).addr()..info.memory_end) };
    ARGS.call_once(|| info.args);
    cpus::set_count(info.cpus);
    tables::link();
    arch::start_cpus(info.cpus);
    while ONLINE.load(Ordering::Acquire) < info.cpus {
        relax();
    }
    enable_interrupts();
    // SAFETY: `entry!` defines it with this signature.
    unsafe { board_main() };
    unreachable!("`start` does not return")
}

/// Runs `main` and exits.
pub fn start(main: fn()) -> ! {
    main();
    for cpu in 0..MAX_CPUS {
        let end = (&raw const STACKS).cast::<Stack>().wrapping_add(cpu).cast::<usize>();
        // SAFETY: the margin lies within the stack, where no CPU should be writing.
        let used = |word| unsafe { end.add(word).read_volatile() } != 0;
        assert!(!(0..STACK_MARGIN / size_of::<usize>()).any(used), "CPU {cpu} overran its stack");
    }
    exit(0)
}

/// The kernel's command line.
pub fn args() -> &'static str {
    ARGS.get().copied().unwrap_or_default()
}

/// Lets other CPUs run, in a loop that waits for one of them.
pub fn relax() {
    crate::barrier::answer();
    core::hint::spin_loop();
}

/// Ends the program on all CPUs. Status 0 is success.
pub fn exit(status: u8) -> ! {
    console::seize();
    println!("@runner exit {status}");
    arch::power_off()
}

/// Waits for the machine to act on a request to stop.
fn stop() -> ! {
    loop {
        disable_interrupts();
        halt();
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    static PANICKING: AtomicBool = AtomicBool::new(false);
    // Only one CPU gets past this, so a set flag means that printing the message has panicked.
    console::seize();
    if !PANICKING.swap(true, Ordering::Relaxed) {
        println!("cpu {} {info}", cpu_id());
    }
    exit(101)
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! One test for each kind of failure, and one that passes.

use core::fmt;
use core::time::Duration;
use smp_mm_board::{self as board, println};

fn on_the_last_cpu(job: impl Fn() + Sync) {
    board::on_each_cpu(|cpu| (cpu == board::cpu_count() - 1).then(&job));
}

fn wait_for_ever() {
    board::wait_until(|| false);
}

fn panics_on_the_first_cpu() {
    panic!("the first CPU gives up");
}

fn panics_on_the_last_cpu() {
    on_the_last_cpu(|| panic!("CPU {} gives up", board::cpu_id()));
}

fn panics_in_an_interrupt() {
    board::with_timer(Duration::from_millis(1), || panic!("the handler gives up"), wait_for_ever);
}

fn panics_while_printing() {
    struct Unprintable;
    impl fmt::Display for Unprintable {
        fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
            panic!("the formatter gives up")
        }
    }
    println!("half a line: {Unprintable}");
}

fn nests_jobs() {
    on_the_last_cpu(|| on_the_last_cpu(|| {}));
}

fn exits_early() {
    board::exit(0);
}

fn resets() {
    on_the_last_cpu(|| board::reset());
}

fn hangs() {
    println!("waiting for ever");
    on_the_last_cpu(wait_for_ever);
}

#[cfg(target_os = "none")]
fn reads_unmapped_memory() {
    let address = core::ptr::with_exposed_provenance::<u8>(board::paging::UNMAPPED.start);
    // SAFETY: the read faults, and the program ends there.
    unsafe { address.read_volatile() };
}

#[cfg(target_os = "none")]
fn jumps_to_unmapped_memory() {
    let address = core::ptr::with_exposed_provenance::<()>(board::paging::UNMAPPED.start);
    // SAFETY: the fetch faults, and the program ends there.
    unsafe { core::mem::transmute::<*const (), fn()>(address)() };
}

#[cfg(target_os = "none")]
fn executes_an_illegal_instruction() {
    /// `ud2` on x86_64. All zeros is undefined on both aarch64 and riscv.
    const ILLEGAL: u32 = if cfg!(target_arch = "x86_64") { 0x0b0f } else { 0 };
    // SAFETY: the instruction traps, and the program ends there.
    on_the_last_cpu(|| unsafe { core::arch::asm!(".4byte {}", const ILLEGAL, options(noreturn)) });
}

#[cfg(target_os = "none")]
fn overruns_a_stack() {
    /// Reaches into the margin at the end of the 256 KiB, and no further.
    #[inline(never)]
    fn fill_stack() {
        core::hint::black_box(&mut [1u8; 250 << 10]);
    }
    on_the_last_cpu(fill_stack);
}

fn passes() {
    on_the_last_cpu(|| println!("all is well"));
}

board::tests![
    panics_on_the_first_cpu,
    panics_on_the_last_cpu,
    panics_in_an_interrupt,
    panics_while_printing,
    nests_jobs,
    exits_early,
    resets,
    hangs,
    #[cfg(target_os = "none")]
    reads_unmapped_memory,
    #[cfg(target_os = "none")]
    jumps_to_unmapped_memory,
    #[cfg(target_os = "none")]
    executes_an_illegal_instruction,
    #[cfg(target_os = "none")]
    overruns_a_stack,
    passes,
];

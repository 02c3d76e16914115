// SPDX-License-Identifier: MIT OR Apache-2.0

//! One API for many CPUs, on QEMU's x86_64, aarch64 and riscv machines and on host threads.
//!
//! A program names its main function with [`entry!`]. That runs on CPU 0 with interrupts enabled
//! and a heap in place, while the other CPUs halt until [`on_each_cpu`] gives them work. A panic on
//! any CPU ends the program with status 101.
//!
//! ```
//! #![cfg_attr(target_os = "none", no_std, no_main)]
//! use smp_mm_board as board;
//!
//! board::entry!(run);
//!
//! fn run() {
//!     let squares = board::on_each_cpu(|cpu| cpu * cpu);
//!     assert_eq!(squares.len(), board::cpu_count());
//!     board::println!("{}: {squares:?}", board::ARCH);
//! }
//! ```

#![cfg_attr(target_os = "none", no_std)]

extern crate alloc;

#[cfg_attr(target_os = "none", path = "bare/mod.rs")]
#[cfg_attr(not(target_os = "none"), path = "host/mod.rs")]
mod machine;

mod barrier;
mod cpus;
mod faults;
pub mod harness;
pub mod interrupts;
pub mod ipi;
pub mod mmu;
mod slot;
pub mod space;
mod timer;

pub use barrier::barrier_on_all_cpus;
pub use cpus::{cpu_count, on_each_cpu, wait_until, wake, MAX_CPUS};
#[cfg(target_os = "none")]
pub use machine::paging;
#[cfg(all(target_os = "none", target_pointer_width = "64"))]
pub use machine::user;
pub use machine::{args, cpu_id, exit, now, relax, reset, Heap, ARCH};
#[doc(hidden)]
pub use machine::{print_line, start};
pub use timer::with_timer;

/// Names the program's main function, a `fn()`. Returning from it exits with status 0.
#[macro_export]
macro_rules! entry {
    ($main:expr) => {
        #[cfg(target_os = "none")]
        #[no_mangle]
        fn board_main() {
            $crate::start($main)
        }

        #[cfg(not(target_os = "none"))]
        fn main() {
            $crate::start($main)
        }
    };
}

/// Prints a line on the console. Lines from different CPUs do not mix.
#[macro_export]
macro_rules! println {
    () => { $crate::println!("") };
    ($($arg:tt)+) => { $crate::print_line(format_args!($($arg)+)) };
}

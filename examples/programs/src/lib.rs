// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the programs have in place of a C library: Linux's system calls, and little more.
//!
//! Built for a board's target, a program is a static ELF that both the example kernel and Linux run.
//! It also builds as an ordinary program on a 64-bit Linux host.

#![no_std]

#[cfg(not(target_os = "none"))]
extern crate std;

mod console;
mod file;
mod process;
mod region;
mod start;
mod thread;

pub use console::{drain, print_line};
pub use file::File;
pub use linux_raw_sys::general as linux;
pub use process::{faults, fork, in_child, nanoseconds, Child, End};
pub use region::{Region, Source, PAGE, READ_WRITE, WORDS};
pub use start::{start, Args};
pub use syscalls::{syscall, Errno, Sysno};
pub use thread::{in_threads, wait_while, wake_all};

/// What a system call gives.
pub type Result<T = ()> = core::result::Result<T, Errno>;

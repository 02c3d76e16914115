// SPDX-License-Identifier: MIT OR Apache-2.0

//! A small kernel on `smp_mm::vm`.
//!
//! [`mm`] and [`platform`] are its glue, and the part to read. [`check`] works on it from all CPUs
//! at once, with six times more data than frames, and judges every result. On the 64-bit boards,
//! `process` runs user-mode programs on it.

#![cfg_attr(target_os = "none", no_std, no_main)]

extern crate alloc;

mod check;
mod mm;
mod platform;
#[cfg(all(target_os = "none", target_pointer_width = "64"))]
mod process;
mod settings;

use board::println;
use settings::{Settings, USAGE};

board::entry!(boot);

fn boot() {
    #[cfg(all(target_os = "none", target_pointer_width = "64"))]
    if let Some(settings) = process::Settings::parse(board::args()) {
        return process::run(&settings.unwrap_or_else(|word| refuse(word, process::USAGE)));
    }
    check::run(&Settings::parse(board::args()).unwrap_or_else(|word| refuse(word, USAGE)));
}

fn refuse(word: &str, usage: &str) -> ! {
    println!("error: `{word}` is not valid; the arguments are {usage}");
    board::exit(2)
}

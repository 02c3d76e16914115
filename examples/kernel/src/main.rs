// SPDX-License-Identifier: MIT OR Apache-2.0

//! A small kernel on `smp_mm::vm`.
//!
//! [`mm`] and [`platform`] are its glue, and the part to read. [`check`] works on it from all CPUs
//! at once, with six times more data than frames, and judges every result.

#![cfg_attr(target_os = "none", no_std, no_main)]

extern crate alloc;

mod check;
mod mm;
mod platform;
mod settings;

use board::println;
use settings::{Settings, USAGE};

board::entry!(boot);

fn boot() {
    let settings = Settings::parse(board::args()).unwrap_or_else(|word| {
        println!("error: `{word}` is not valid; the arguments are {USAGE}");
        board::exit(2)
    });
    check::run(&settings);
}

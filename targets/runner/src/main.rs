// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `smp-mm-runner` command.

use smp_mm_runner::{usage, Options};
use std::process::ExitCode;

fn main() -> ExitCode {
    let first = std::env::args_os().nth(1);
    if first.is_some_and(|arg| arg == "--help" || arg == "-h") {
        println!("{}", usage());
        return ExitCode::SUCCESS;
    }
    match Options::for_kernel().and_then(|options| options.run()) {
        Ok(status) => status.into(),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

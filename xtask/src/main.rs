// SPDX-License-Identifier: MIT OR Apache-2.0

//! The project's commands. `cargo xtask help` lists them.

mod boards;
mod commands;
mod guest;
mod process;
mod programs;
mod setup;
mod sources;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The outcome of a step. The error is a message for the user.
type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The root of the checkout.
fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the checkout")
}

/// A build directory of its own for builds whose flags would otherwise evict the ordinary ones.
fn target_dir(name: &str) -> PathBuf {
    let base = std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    root().join(base).join(name)
}

fn main() -> ExitCode {
    match commands::dispatch(std::env::args_os().skip(1).collect()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

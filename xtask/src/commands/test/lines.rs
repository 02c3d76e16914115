// SPDX-License-Identifier: MIT OR Apache-2.0

//! The cache lines that 64 simulated CPUs share.

use super::Part;
use crate::process::{cargo, Run};
use crate::{target_dir, Result};
use std::process::Command;

pub(super) const PART: Part = Part { about: "the cache lines that 64 simulated CPUs share", run };

fn run() -> Result {
    let output = traced_cargo("test").args(["--", "--show-output"]).tee()?;
    if output.contains("shared writes") {
        return Ok(());
    }
    Err("no test counted shared writes".into())
}

/// Cargo with the library's atomics replaced by ones that record each access.
pub(super) fn traced_cargo(args: &str) -> Command {
    let mut cargo = cargo(args);
    cargo.args(["--package", "smp-mm-cache-lines", "--target-dir"]).arg(target_dir("lines"));
    cargo.env("RUSTFLAGS", "--cfg smp_mm_trace");
    cargo
}

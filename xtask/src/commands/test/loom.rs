// SPDX-License-Identifier: MIT OR Apache-2.0

//! The loom models.

use super::Part;
use crate::process::{cargo, Run};
use crate::{target_dir, Result};
use std::process::Command;

pub(super) const PART: Part = Part { about: "the loom models", run };

fn run() -> Result {
    loom_cargo("test --release --test loom").run()
}

/// Cargo with the library's atomics replaced by loom's.
pub(super) fn loom_cargo(args: &str) -> Command {
    let mut cargo = cargo(args);
    cargo.args(["--package", "smp-mm", "--target-dir"]).arg(target_dir("loom"));
    cargo.env("RUSTFLAGS", "--cfg smp_mm_loom");
    cargo
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Building the user programs of `examples/programs`.

use crate::boards::Board;
use crate::process::{cargo, Run};
use crate::setup::Toolchain;
use crate::{target_dir, Result};
use std::path::PathBuf;

/// Builds the program `name` as a static ELF for `board`, or else for the host, and returns its path.
pub fn build(board: Option<&Board>, name: &str) -> Result<PathBuf> {
    const ARGS: &str = "build --quiet --release --package smp-mm-programs";
    let dir = target_dir("programs");
    let mut cargo =
        board.map_or_else(|| Ok(cargo(ARGS)), |it| toolchain(it).map(|it| it.cargo(ARGS)))?;
    cargo.args(["--bin", name, "--target-dir"]).arg(&dir).run()?;
    Ok(dir.join(board.map_or("", |board| board.target)).join("release").join(name))
}

/// Links at the lowest address that the example kernel leaves to programs.
fn toolchain(board: &Board) -> Result<Toolchain> {
    let flags: &[&str] = match board.arch {
        // An address that high is reached only relative to the instruction.
        "x86_64" => &[
            "-Crelocation-model=pie",
            "-Clink-arg=--no-pie",
            "-Clink-arg=--image-base=0x8000000000",
        ],
        "aarch64" => &["-Clink-arg=--image-base=0x8000000000"],
        "riscv64" => &["-Clink-arg=--image-base=0x2000000000"],
        other => return Err(format!("the user programs do not run on {other}").into()),
    };
    Ok(Toolchain::for_target(board.target)?.rustflags(flags))
}

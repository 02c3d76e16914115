// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask demo`: boots the example kernel.

use super::Subcommand;
use crate::boards::{self, Board};
use crate::process::{step, Run};
use crate::Result;
use pico_args::Arguments;
use std::process::Command;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--arch x86_64|aarch64|riscv64|riscv32] [--cpus 1..8]",
    about: "Boots the example kernel under QEMU: by default on the first three, with 4 CPUs",
    run,
};

fn run(mut args: Arguments) -> Result {
    let (boards, cpus) = (boards::arch_option(&mut args)?, boards::cpus_option(&mut args)?);
    super::finish(args)?;
    boards.into_iter().try_for_each(|board| boot(board, cpus))
}

/// The command that builds and boots the kernel. Further arguments are its command line.
pub(super) fn kernel(board: &Board, cpus: usize) -> Result<Command> {
    let mut cargo = board.toolchain()?.cargo("run --quiet --release --package smp-mm-kernel");
    cargo.env("SMP_MM_CPUS", cpus.to_string()).arg("--");
    Ok(cargo)
}

/// Boots the kernel, and requires its closing line.
pub(super) fn boot(board: &Board, cpus: usize) -> Result {
    let mut kernel = kernel(board, cpus)?;
    step(format_args!("demo: building and booting {}, {cpus} cpus", board.arch));
    let expected = format!("demo ok: {}, {cpus} cpus", board.arch);
    if kernel.tee()?.lines().last() == Some(&expected) {
        return Ok(());
    }
    Err(format!("the kernel did not end with `{expected}`").into())
}

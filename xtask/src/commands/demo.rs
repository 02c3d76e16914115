// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask demo`: boots the example kernel.

use super::Subcommand;
use crate::boards::{self, Board};
use crate::process::{step, Run};
use crate::{programs, Result};
use pico_args::Arguments;
use std::process::Command;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--arch x86_64|aarch64|riscv64|riscv32] [--cpus 1..8]",
    about: "Runs a program on the example kernel under QEMU: by default on the first three, with 4 CPUs",
    run,
};

fn run(mut args: Arguments) -> Result {
    let (boards, cpus) = (boards::arch_option(&mut args)?, boards::cpus_option(&mut args)?);
    super::finish(args)?;
    boards.into_iter().try_for_each(|board| match board.has_user_mode() {
        true => show(board, cpus),
        false => boot(board, cpus),
    })
}

/// The command that builds and boots the kernel. Further arguments are its command line.
pub(super) fn kernel(board: &Board, cpus: usize) -> Result<Command> {
    let mut cargo = board.toolchain()?.cargo("run --quiet --release --package smp-mm-kernel");
    cargo.env("SMP_MM_CPUS", cpus.to_string()).arg("--");
    Ok(cargo)
}

/// As [`kernel`], with the user program `name` for it to run.
pub(super) fn kernel_with(board: &Board, cpus: usize, name: &str) -> Result<Command> {
    let mut kernel = kernel(board, cpus)?;
    kernel.env("SMP_MM_PROGRAM", programs::build(Some(board), name)?);
    Ok(kernel)
}

/// Runs the `demo` program, which works on 15 MiB, in 3 MiB of memory.
pub(super) fn show(board: &Board, cpus: usize) -> Result {
    let mut kernel = kernel_with(board, cpus, "demo")?;
    require_closing_line(kernel.args(["frames=768", "swap=8192", "demo"]), board, cpus)
}

/// Boots the kernel with no program, so that it checks itself.
pub(super) fn boot(board: &Board, cpus: usize) -> Result {
    require_closing_line(&mut kernel(board, cpus)?, board, cpus)
}

fn require_closing_line(kernel: &mut Command, board: &Board, cpus: usize) -> Result {
    step(format_args!("demo: building and booting {}, {cpus} cpus", board.arch));
    let expected = format!("demo ok: {}, {cpus} cpus", board.arch);
    if kernel.tee()?.lines().last() == Some(&expected) {
        return Ok(());
    }
    Err(format!("the kernel did not end with `{expected}`").into())
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The suite and the example kernel, on every board.

mod failures;
mod kernel;

use super::Part;
use crate::boards::{self, Board, AARCH64, MAX_CPUS, RISCV32};
use crate::process::{cargo, step, Run};
use crate::{target_dir, Result};
use std::process::Command;

pub(super) const PART: Part = Part {
    about: "the suite, the demo, a short torture and each kind of failure, on every board",
    run,
};

const SUITE: &str = "test --quiet --release --package smp-mm-suite";

fn run() -> Result {
    step("host: each kind of failure is reported");
    failures::check(&cargo, false)?;
    kernel::on_host()?;
    for board in boards::ALL {
        test_board(board)?;
    }
    test_machine_mode()?;
    test_lse()
}

fn test_board(board: &Board) -> Result {
    let toolchain = board.toolchain()?;
    step(format_args!("{}: the suite, 4 cpus", board.arch));
    // With no package named, as a user types it.
    passes(toolchain.cargo("test --quiet --release").env("SMP_MM_CPUS", "4"))?;
    for cpus in [1, MAX_CPUS] {
        step(format_args!("{}: starting and interrupting {cpus} cpus", board.arch));
        // Naming the package would change its features, and so build it again.
        let mut suite = toolchain.cargo("test --quiet --release --test suite");
        suite.args(["--", "machine::a_job", "machine::an_ipi", "machine::the_timer"]);
        passes(suite.env("SMP_MM_CPUS", cpus.to_string()))?;
    }
    step(format_args!("{}: each kind of failure is reported", board.arch));
    failures::check(&|args| toolchain.cargo(args), true)?;
    kernel::passes(board)?;
    kernel::catches_bugs(board, board.arch == AARCH64.arch)
}

/// Runs the tests of `arch::irq` and `BareMetal` on a board that stays in machine mode.
fn test_machine_mode() -> Result {
    let toolchain = RISCV32.toolchain()?;
    let suite = |features: &str| {
        let mut suite = toolchain.cargo(SUITE);
        suite.args(["--features", features, "--"]).env("SMP_MM_CPUS", "4");
        suite
    };
    step("riscv32 in machine mode: masking, 4 cpus");
    passes(suite("board/riscv-m-mode,smp-mm/riscv-m-mode").args(["local_irq", "bare_metal"]))?;
    step("riscv32 in machine mode: without its feature, the library masks nothing");
    match suite("board/riscv-m-mode").arg("bare_metal_sections_nest").read() {
        Err(error) if error.to_string().contains("failed: !are_enabled()") => Ok(()),
        Err(error) => Err(error),
        Ok(_) => Err("the board is not in machine mode".into()),
    }
}

/// The default aarch64 build and CPU have no LSE atomics. This build and CPU have them.
fn test_lse() -> Result {
    let toolchain = boards::with_lse(AARCH64.toolchain()?);
    let suite = |cpu_model| {
        let mut suite = toolchain.cargo(SUITE);
        suite.arg("--target-dir").arg(target_dir("lse"));
        suite.env("SMP_MM_CPUS", "4").env("SMP_MM_QEMU_CPU", cpu_model);
        suite
    };
    step("aarch64 with LSE: the suite, 4 cpus");
    passes(&mut suite("neoverse-n1"))?;
    step("aarch64 with LSE: that build refuses the default CPU");
    match suite("").args(["--", "arch::every_form"]).read() {
        Err(error) if error.to_string().contains("needs a CPU with LSE") => Ok(()),
        Err(error) => Err(error),
        Ok(_) => Err("either the build does not use LSE, or the default CPU has LSE".into()),
    }
}

/// Requires success, and that the filters have left a test to run.
fn passes(tests: &mut Command) -> Result {
    if tests.tee()?.lines().any(|line| line.ends_with(" ... ok")) {
        return Ok(());
    }
    Err(format!("`{}` ran no test", tests.line()).into())
}

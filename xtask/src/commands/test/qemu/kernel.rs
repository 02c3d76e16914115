// SPDX-License-Identifier: MIT OR Apache-2.0

//! The example kernel: it passes as it is, and fails with each bug that it can be given.

use crate::boards::{Board, MAX_CPUS};
use crate::commands::{demo, torture};
use crate::process::{cargo, step, Run};
use crate::Result;
use std::process::Command;

/// Each command line that must fail with 2 CPUs, and what the kernel must say. A bug that needs
/// the right moment has a long run to find one, which ends as soon as it is caught.
const CONTROLS: [(&str, &str); 6] = [
    ("sabotage=shootdown seconds=60", "\nwrong "),
    ("sabotage=write-back seconds=60", "\nwrong value"),
    ("sabotage=leak seconds=1", "leaked: 1 frames"),
    ("sabotage=hang seconds=60 patience=3", "watchdog: cpu 1 is stuck"),
    ("sabotage=idle seconds=1 patience=5", "too few "),
    ("seconds=0", "`seconds=0` is not valid"),
];

/// Runs the kernel's own checks, plain and under a short torture.
pub fn passes(board: &Board) -> Result {
    for cpus in [1, 4] {
        demo::boot(board, cpus)?;
    }
    torture::boot(board, MAX_CPUS, 2, torture::fresh_seed())
}

/// Runs the controls. Only the first depends on the machine, so `all` is for one board.
pub fn catches_bugs(board: &Board, all: bool) -> Result {
    step(format_args!("{}: the kernel's checks can fail", board.arch));
    run_controls(&CONTROLS[..if all { CONTROLS.len() } else { 1 }], || demo::kernel(board, 2))
}

/// Runs a short torture and the first control on host threads, whose MMU is software.
pub fn on_host() -> Result {
    let kernel = |cpus: usize| {
        let mut kernel = cargo("run --quiet --release --package smp-mm-kernel --");
        kernel.env("SMP_MM_CPUS", cpus.to_string());
        kernel
    };
    step("host: a short torture, whose checks can fail");
    let seed = format!("seed={}", torture::fresh_seed());
    if !kernel(4).args(["torture", "seconds=2", &seed]).tee()?.contains("\ntorture ok: host, ") {
        return Err("the kernel did not end with `torture ok`".into());
    }
    run_controls(&CONTROLS[..1], || Ok(kernel(2)))
}

fn run_controls(controls: &[(&str, &str)], kernel: impl Fn() -> Result<Command>) -> Result {
    for (args, reason) in controls {
        match kernel()?.args(args.split(' ')).read() {
            Err(error) if error.to_string().contains(reason) => println!("{args} ... caught"),
            Err(error) => return Err(format!("expected `{}`, but {error}", reason.trim()).into()),
            Ok(output) => return Err(format!("`{args}` must fail, but passed:\n{output}").into()),
        }
    }
    Ok(())
}

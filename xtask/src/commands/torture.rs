// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask torture`: runs the example kernel with injected delays and failures.

use super::{demo, Subcommand};
use crate::boards::{self, Board};
use crate::process::{step, Run};
use crate::Result;
use pico_args::Arguments;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::str::FromStr;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--arch x86_64|aarch64|riscv64|riscv32] [--cpus 1..8] [--seconds S] [--seed X]",
    about: "Tortures the example kernel: by default on the first three, with 4 CPUs, for 30 s each",
    run,
};

/// The seconds that a boot may take beyond the planned run. The kernel's watchdog is quicker.
const MARGIN: u32 = 120;

fn run(mut args: Arguments) -> Result {
    let (boards, cpus) = (boards::arch_option(&mut args)?, boards::cpus_option(&mut args)?);
    let seconds = number(&mut args, "--seconds", "from 1 to 2^32 - 1")?.map_or(30, NonZeroU32::get);
    let seed = number(&mut args, "--seed", "from 0 to 2^64 - 1")?.unwrap_or_else(fresh_seed);
    super::finish(args)?;
    boards.into_iter().try_for_each(|board| boot(board, cpus, seconds, seed))
}

fn number<T: FromStr>(args: &mut Arguments, flag: &'static str, range: &str) -> Result<Option<T>> {
    let Some(text) = args.opt_value_from_str::<_, String>(flag)? else { return Ok(None) };
    let number =
        text.parse().map_err(|_| format!("{flag} takes a number {range}, not `{text}`"))?;
    Ok(Some(number))
}

/// A seed that differs from run to run.
pub(super) fn fresh_seed() -> u64 {
    RandomState::new().hash_one(())
}

/// Boots the kernel, and requires its closing line.
pub(super) fn boot(board: &Board, cpus: usize, seconds: u32, seed: u64) -> Result {
    let mut kernel = demo::kernel(board, cpus)?;
    kernel.args(["torture", &format!("seconds={seconds}"), &format!("seed={seed}")]);
    kernel.env("SMP_MM_TIMEOUT", seconds.saturating_add(MARGIN).to_string());
    let arch = board.arch;
    step(format_args!("torture --arch {arch} --cpus {cpus} --seconds {seconds} --seed {seed}"));
    let expected = format!("torture ok: {arch}, ");
    if kernel.tee()?.lines().last().is_some_and(|line| line.starts_with(&expected)) {
        return Ok(());
    }
    Err(format!("the kernel did not end with `{expected}N operations`").into())
}

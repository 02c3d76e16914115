// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask conform`.

use super::Subcommand;
use crate::process::{cargo, Run};
use crate::Result;
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--seed X] [--calls N] [--plant FAULT]",
    about:
        "Runs one seeded sequence of calls on this machine's Linux and on `vm`, and compares them",
    run,
};

fn run(args: Arguments) -> Result {
    cargo("run --quiet --release --package smp-mm-conform --").args(args.finish()).run()
}

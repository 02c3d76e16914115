// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask bench`.

use super::Subcommand;
use crate::process::{cargo, Run};
use crate::Result;
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[FILTER] [--json] [--chart FILE]",
    about: "Measures the library beside its peers; run nothing else meanwhile",
    run,
};

fn run(args: Arguments) -> Result {
    cargo("run --profile bench --package smp-mm-bench --").args(args.finish()).run()
}

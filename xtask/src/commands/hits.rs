// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask hits`.

use super::Subcommand;
use crate::process::{cargo, Run};
use crate::{root, Result};
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--batch N] [FILE:FRAMES]...",
    about: "Replays block traces, or generated ones, beside plain LRU, quick_cache and the optimum",
    run,
};

fn run(args: Arguments) -> Result {
    let mut hits = cargo("run --quiet --release --package smp-mm-hits --manifest-path");
    // A file's name is relative to where the user is.
    hits.arg(root().join("Cargo.toml")).current_dir(std::env::current_dir()?);
    hits.arg("--").args(args.finish()).run()
}

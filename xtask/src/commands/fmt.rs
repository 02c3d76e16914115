// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask fmt`: rustfmt on every Rust file.

use super::Subcommand;
use crate::process::{command, Run};
use crate::{root, setup, sources, Result};
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--check]",
    about: "Formats every Rust file, also those that `cargo fmt` cannot reach",
    run,
};

fn run(mut args: Arguments) -> Result {
    let check = args.contains("--check");
    super::finish(args)?;
    rustfmt(check)
}

/// Formats the sources, or with `check` only shows what would change.
pub(super) fn rustfmt(check: bool) -> Result {
    setup::component("rustfmt", "fmt")?;
    let mut rustfmt = command("rustfmt");
    rustfmt.arg("--edition=2021").args(check.then_some("--check"));
    let outcome = rustfmt.args(sources::find(root(), &["rs"])?).run();
    outcome.map_err(|_| "rustfmt objects: run `cargo xtask fmt`".into())
}

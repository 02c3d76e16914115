// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask api`: writes the listing of the public API.

use super::Subcommand;
use crate::process::{cargo, Run};
use crate::{target_dir, Result};
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "",
    about: "Writes tests/api/listing.txt, after a change to the public API",
    run,
};

/// Shows the host's rustdoc the items of the kernel targets. A board may be built by another
/// compiler, whose JSON differs.
const KERNEL: [&str; 2] = ["--cfg=target_os=\"none\"", "--allow=explicit_builtin_cfgs_in_flags"];

fn run(args: Arguments) -> Result {
    super::finish(args)?;
    listing("update")
}

/// Does `check` or `update` on the listing.
pub(super) fn listing(action: &str) -> Result {
    let dir = target_dir("api");
    let mut rustdoc = cargo("rustdoc --quiet --package smp-mm --lib --all-features --target-dir");
    rustdoc.arg(&dir).args(["-Zunstable-options", "--output-format=json", "--"]).args(KERNEL);
    rustdoc.arg("--cap-lints=allow").env("RUSTC_BOOTSTRAP", "1").run()?;
    cargo("run --quiet --package smp-mm-api --").arg(action).arg(dir.join("doc/smp_mm.json")).run()
}

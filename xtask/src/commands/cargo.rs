// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask cargo`: cargo, for a target that may not be set up yet.

use super::Subcommand;
use crate::process::Run;
use crate::setup::Toolchain;
use crate::Result;
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "ARGS... --target TRIPLE",
    about: "Runs cargo for a bare-metal target, after setting up what that needs",
    run,
};

fn run(args: Arguments) -> Result {
    let target: String = args.clone().value_from_str("--target")?;
    let mut cargo = Toolchain::for_target(&target)?.bare_cargo();
    cargo.current_dir(std::env::current_dir()?).args(args.finish()).run()
}

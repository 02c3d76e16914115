// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask cargo`: cargo, for a target that may not be set up yet.

use super::Subcommand;
use crate::process::Run;
use crate::setup::Toolchain;
use crate::{boards, Result};
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "ARGS... --target TRIPLE",
    about: "Runs cargo for a bare-metal target, after setting up what that needs",
    run,
};

fn run(args: Arguments) -> Result {
    let target: String = args.clone().value_from_str("--target")?;
    let subcommand = args.clone().subcommand()?.unwrap_or_default();
    let boots = ["run", "r", "test", "t", "bench", "nextest"].contains(&subcommand.as_str());
    if let Some(board) = boards::ALL.iter().find(|board| boots && board.target == target) {
        board.provide_qemu()?;
    }
    let mut cargo = Toolchain::for_target(&target)?.bare_cargo();
    cargo.current_dir(std::env::current_dir()?).args(args.finish()).run()
}

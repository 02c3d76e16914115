// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask linux`: the vendored primitives and `examples/linux`, inside a real kernel.

mod boot;
mod build;

use super::Subcommand;
use crate::boards::X86_64;
use crate::{setup, Result};
use pico_args::Arguments;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "",
    about: "Builds Linux 6.12 with the vendored primitives and a sample, and boots it on 4 CPUs",
    run,
};

fn run(args: Arguments) -> Result {
    super::finish(args)?;
    X86_64.provide_qemu()?;
    // Every checkout shares the one build.
    let _lock = setup::lock("linux")?;
    boot::check(&build::kernel()?)?;
    println!("linux ok");
    Ok(())
}

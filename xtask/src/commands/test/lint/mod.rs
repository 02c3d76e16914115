// SPDX-License-Identifier: MIT OR Apache-2.0

//! The checks that run none of the project's code.

mod glue;

use super::lines::traced_cargo;
use super::loom::loom_cargo;
use super::Part;
use crate::commands::fmt::rustfmt;
use crate::process::{cargo, step, Run};
use crate::setup::{self, Toolchain};
use crate::{boards, root, sources, target_dir, Result};
use std::process::Command;

pub(super) const PART: Part = Part {
    about: "licence lines, rustfmt, the size of the glue, clippy, and the library on every target",
    run,
};

const SPDX: &str = "SPDX-License-Identifier: MIT OR Apache-2.0";

/// A target with no compare-and-swap instruction.
const NO_CAS_TARGET: &str = "thumbv6m-none-eabi";

fn run() -> Result {
    step("licence lines and rustfmt");
    licence_lines()?;
    rustfmt(true)?;
    step("the size of the example kernel's glue");
    glue::check()?;

    setup::component("clippy", "clippy")?;
    step("clippy: host");
    deny_warnings(cargo("clippy --workspace --all-targets --all-features"))?;
    step("strict provenance");
    strict_provenance()?;
    step("clippy: loom");
    deny_warnings(loom_cargo("clippy --lib --test loom"))?;
    step("clippy: recording atomics");
    deny_warnings(traced_cargo("clippy --tests"))?;
    for board in boards::ALL {
        step(format_args!("clippy: {}", board.target));
        let toolchain = Toolchain::for_target(board.target)?;
        deny_warnings(toolchain.cargo("clippy"))?;
        deny_warnings(toolchain.cargo("clippy --package smp-mm --features alloc"))?;
        deny_warnings(toolchain.cargo("clippy --package smp-mm-suite --tests"))?;
        deny_warnings(toolchain.cargo("clippy --package smp-mm-board --lib --examples"))?;
        if board.has_user_mode() {
            deny_warnings(toolchain.cargo("clippy --package smp-mm-programs"))?;
        }
    }
    step("clippy: aarch64 with LSE");
    let mut lse = boards::with_lse(Toolchain::for_target(boards::AARCH64.target)?).cargo("clippy");
    lse.args(["--package", "smp-mm", "--target-dir"]).arg(target_dir("lse"));
    deny_warnings(lse)?;
    without_compare_and_swap()
}

fn deny_warnings(mut clippy: Command) -> Result {
    clippy.args(["--quiet", "--", "--deny=warnings"]).run()
}

/// The library makes no cast between a pointer and an integer. The lints miss the calls that do
/// the same, so those are looked for by name.
fn strict_provenance() -> Result {
    let mut check = cargo("rustc --quiet --package smp-mm --lib --all-features --profile check");
    check.arg("--target-dir").arg(target_dir("provenance")).env("RUSTC_BOOTSTRAP", "1");
    check.args(["--", "-Zcrate-attr=feature(strict_provenance_lints)", "--deny=unknown_lints"]);
    check.args(["--forbid=fuzzy_provenance_casts", "--forbid=lossy_provenance_casts"]).run()?;
    for dir in ["arch", "src"] {
        for file in sources::find(&root().join(dir), &["rs"])? {
            let source = std::fs::read_to_string(&file)?;
            if ["expose_provenance", "exposed_provenance"].iter().any(|it| source.contains(it)) {
                return Err(format!("{} uses exposed provenance", file.display()).into());
            }
        }
    }
    Ok(())
}

fn licence_lines() -> Result {
    let mut missing = String::new();
    for file in sources::find(root(), &["rs", "s", "S", "ld", "c", "h", "sh", "py"])? {
        // The second line, for a script that starts with `#!`.
        if !std::fs::read_to_string(&file)?.lines().take(2).any(|line| line.contains(SPDX)) {
            missing += &format!("\n    {}", file.strip_prefix(root())?.display());
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    Err(format!("these files do not start with `{SPDX}`:{missing}").into())
}

/// The user picks a back end of `portable-atomic`: both must work, and none must be explained.
fn without_compare_and_swap() -> Result {
    let library = |subcommand: &str, flags: &[&str], dir: &str| -> Result<Command> {
        let mut cargo = Toolchain::for_target(NO_CAS_TARGET)?.rustflags(flags).cargo(subcommand);
        cargo.args(["--package", "smp-mm", "--target-dir"]).arg(target_dir(dir));
        Ok(cargo)
    };
    step(format_args!("clippy: {NO_CAS_TARGET}, with each back end of portable-atomic"));
    let single_core = ["--cfg=portable_atomic_unsafe_assume_single_core"];
    deny_warnings(library("clippy", &single_core, "single-core")?)?;
    // There `alloc` has no `Arc`.
    let critical_section = "clippy --features portable-atomic/critical-section,alloc";
    deny_warnings(library(critical_section, &[], "no-cas")?)?;

    match library("check", &[], "no-cas")?.read() {
        Ok(_) => Err(format!("the library builds for {NO_CAS_TARGET} with no back end").into()),
        Err(error) if error.to_string().contains("`critical-section`") => Ok(()),
        Err(error) => Err(format!("the error does not name a back end to enable: {error}").into()),
    }
}

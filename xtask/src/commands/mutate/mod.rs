// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask mutate`: shows that the checks fail when the library is wrong.
//!
//! Every site of the library goes behind a switch, in a copy. The models are then built once, and
//! an environment variable picks the mutant. loom cannot run the per-architecture files, so each of
//! their mutants is compiled, and must change the instructions that the `asm` part expects.

mod copy;
mod models;
mod moves;
mod plan;
mod sites;
mod tally;
#[cfg(test)]
mod tests;
mod tokens;

use super::test::asm_faults;
use super::Subcommand;
use crate::process::step;
use crate::{root, Result};
use copy::Copy;
use models::{in_parallel, Models};
use pico_args::Arguments;
use plan::{Mutant, Plan};
use std::sync::Mutex;
use tally::Tally;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--list] [--models NAME] [FILTER]",
    about: "Weakens each ordering and makes each known wrong move, and requires a check to fail",
    run,
};

/// The files that loom does not run, each with the builds of the `asm` part that use it.
const NATIVE: [(&str, &[&str]); 3] = [
    ("arch/aarch64.rs", &["aarch64", "aarch64-lse"]),
    ("arch/riscv.rs", &["riscv64"]),
    ("arch/x86_64.rs", &["x86_64"]),
];

/// What the checks made of a mutant.
enum Trial {
    /// With the check that failed.
    KilledBy(String),
    /// With what was tried.
    Lived(String),
}

fn run(mut args: Arguments) -> Result {
    let list = args.contains("--list");
    let models: String = args.opt_value_from_str("--models")?.unwrap_or_default();
    let filter: String = args.opt_free_from_str()?.unwrap_or_default();
    super::finish(args)?;

    let plan = Plan::read(root())?;
    let chosen: Vec<_> = plan.mutants.iter().filter(|it| it.name.contains(&filter)).collect();
    if chosen.is_empty() {
        return Err(format!("no mutant matches `{filter}`: --list shows their names").into());
    }
    if list {
        chosen.iter().for_each(|it| println!("{} (line {})", it.name, it.line));
        return Ok(());
    }

    let copy = Copy::make(&plan)?;
    let tally = Mutex::new(Tally::new(chosen.len()));
    let record = |mutant: &Mutant, trial: Trial| {
        println!("{}", tally.lock().expect("no holder panics").record(mutant, trial));
    };
    let is_native = |mutant: &&Mutant| NATIVE.iter().any(|(file, _)| *file == mutant.file);
    let (native, modelled): (Vec<_>, Vec<_>) = chosen.iter().copied().partition(is_native);
    if !modelled.is_empty() {
        let models = Models::survey(&copy, &models)?;
        in_parallel(&modelled, |mutant| models.try_on(mutant).map(|it| record(mutant, it)))?;
    }
    for (file, builds) in NATIVE {
        let own: Vec<_> = native.iter().filter(|mutant| mutant.file == file).collect();
        if !own.is_empty() {
            step(format_args!("compiling {file} with no mutant"));
            if let Trial::KilledBy(check) = compile(&copy, builds, None)? {
                return Err(format!("{check} fails with no mutant").into());
            }
        }
        for mutant in own {
            record(mutant, compile(&copy, builds, Some(mutant))?);
        }
    }

    let tally = tally.into_inner().expect("no holder panics");
    let faults = tally.faults(chosen.len() == plan.mutants.len());
    faults.iter().for_each(|fault| eprintln!("error: {fault}"));
    println!("{tally}");
    if !faults.is_empty() {
        // An error would be printed after the summary, which is promised as the last line.
        std::process::exit(1);
    }
    Ok(())
}

/// Checks the instructions of each of `builds`, with `mutant` compiled in.
fn compile(copy: &Copy, builds: &[&str], mutant: Option<&Mutant>) -> Result<Trial> {
    copy.build_in(mutant)?;
    for build in builds {
        if let Some(fault) = asm_faults(build, &copy.source, &copy.output.join("asm"))?.first() {
            return Ok(Trial::KilledBy(format!("asm for {build} ({fault})")));
        }
    }
    Ok(Trial::Lived("the instructions are the same".into()))
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask versus-linux`: one program on the example kernel and on Linux, under the same QEMU.

mod kernel;
mod profile;
mod report;

use super::Subcommand;
use crate::boards::X86_64;
use crate::process::step;
use crate::{programs, Result};
use kernel::{Kernel, Sample};
use pico_args::Arguments;
use profile::Counter;
use report::Row;

pub(super) const COMMAND: Subcommand = Subcommand {
    usage: "[--json] [--rounds N] [--profile]",
    about: "Runs one x86_64 program on the example kernel and on Linux 6.12, and compares them",
    run,
};

const CPUS: [usize; 2] = [1, 2];
const ROUNDS: usize = 5;

/// Something of each kernel's.
#[derive(Clone, Copy)]
struct Pair<T> {
    ours: T,
    linux: T,
}

impl<T> Pair<T> {
    fn map<'a, U>(&'a self, mut each: impl FnMut(&'a T) -> U) -> Pair<U> {
        Pair { ours: each(&self.ours), linux: each(&self.linux) }
    }

    fn try_map<U>(&self, mut each: impl FnMut(&T) -> Result<U>) -> Result<Pair<U>> {
        Ok(Pair { ours: each(&self.ours)?, linux: each(&self.linux)? })
    }
}

fn run(mut args: Arguments) -> Result {
    let (json, show_profiles) = (args.contains("--json"), args.contains("--profile"));
    let rounds =
        args.opt_value_from_str("--rounds").map_err(|_| "--rounds takes a whole number")?;
    let rounds: usize = rounds.unwrap_or(ROUNDS);
    super::finish(args)?;

    let program = programs::build(Some(&X86_64), "bench")?;
    let kernels = Pair { ours: Kernel::ours(&program)?, linux: Kernel::linux(&program)? };
    let counter = Counter::new(&program)?;
    step("counting instructions on 1 CPU");
    let counted = kernels.try_map(|kernel| counter.count(kernel))?;

    let mut rows = Vec::new();
    for cpus in CPUS.into_iter().filter(|&cpus| cpus == 1 || rounds != 0) {
        let timed = (1..=rounds).map(|round| {
            step(format_args!("timing on {cpus} cpus: round {round} of {rounds}"));
            kernels.try_map(|kernel| kernel.run(cpus, &["-accel", "tcg,thread=multi"]))
        });
        let timed: Vec<Pair<Vec<Sample>>> = timed.collect::<Result<_>>()?;
        for (index, (sample, _)) in counted.ours.iter().enumerate() {
            let rounds = Vec::from_iter(timed.iter().map(|round| round.map(|it| &it[index])));
            let counted = (cpus == 1).then(|| counted.map(|cases| &cases[index]));
            rows.push(Row::new(&sample.case, cpus, &rounds, counted));
        }
    }
    if show_profiles {
        for (ours, linux) in counted.ours.iter().zip(&counted.linux) {
            eprint!("{}{}", report::profile("ours", ours), report::profile("Linux", linux));
        }
    }
    print!("{}", if json { report::json(&rows) } else { report::table(&rows) });
    Ok(())
}

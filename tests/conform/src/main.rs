// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask conform`: one seeded sequence of calls, on the host's Linux and on `vm`.
//!
//! The sequence is cut into episodes, which take the formats and the two kinds of accessed and dirty
//! bits in turn. Each starts with one process and empty files, and ends by reading everything.

mod call;
mod episode;
mod generate;
mod layout;
mod linux;
mod ours;
mod plant;
mod swap;

use call::End;
use episode::Episode;
use ours::{boot, Kernel};
use plant::Plant;
use smp_mm::vm::format::{Aarch64, Sv32, Sv39, Sv48, X86_64};
use std::collections::BTreeMap;
use std::error::Error;
use std::mem::ManuallyDrop;
use std::process::ExitCode;

type Boot = fn(bool, Option<Plant>) -> Box<dyn Kernel>;

const FORMATS: [(&str, Boot); 5] = [
    ("x86_64", boot::<X86_64>),
    ("aarch64", boot::<Aarch64>),
    ("Sv32", boot::<Sv32>),
    ("Sv39", boot::<Sv39>),
    ("Sv48", boot::<Sv48>),
];
const MACHINES: usize = 2 * FORMATS.len();
/// The seeded calls of an episode, at most.
const EPISODE: usize = 2000;
/// With fewer calls, a rare result may not turn up.
const MIN_CALLS: usize = 20_000;
/// Each call must succeed, and fail if it can, once in so many calls.
const RAREST: usize = 5000;
/// The seconds after which an episode has hung.
const PATIENCE: u32 = 600;

/// By call: whether it can fail, its successes and its failures.
type Tally = BTreeMap<&'static str, (bool, usize, usize)>;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    let mut args = pico_args::Arguments::from_env();
    let seed = args.opt_value_from_str("--seed")?.unwrap_or_else(|| fastrand::u64(..1 << 32));
    let calls: usize = args.opt_value_from_str("--calls")?.unwrap_or(200_000);
    let plant: Option<Plant> = args.opt_value_from_str("--plant")?;
    if let Some(arg) = args.finish().first() {
        return Err(format!("unexpected argument `{}`", arg.to_string_lossy()).into());
    }
    if calls == 0 {
        return Err("--calls must be 1 or more".into());
    }
    println!("conform: seed {seed}");

    let machine = |number: usize| (FORMATS[number % FORMATS.len()], number < FORMATS.len());
    let start = |number| {
        let ((_, boot), hardware_bits) = machine(number);
        boot(hardware_bits, plant)
    };
    // A broken machine may not survive being dropped.
    let mut kernels = ManuallyDrop::new((0..MACHINES).map(start).collect::<Vec<_>>());
    let (mut seeds, mut tally) = (fastrand::Rng::with_seed(seed), Tally::new());
    let length = calls.div_ceil(MACHINES).min(EPISODE);
    for (index, done) in (0..calls).step_by(length).enumerate() {
        // SAFETY: it only sets this process's timer, whose signal ends a hung run.
        unsafe { libc::alarm(PATIENCE) };
        let number = index % MACHINES;
        let episode =
            Episode::generate(&mut *kernels[number], seeds.u64(..), length.min(calls - done));
        if let Some(difference) = episode.compare()? {
            let difference = difference.shrink(&|| start(number))?;
            let ((format, _), hardware_bits) = machine(number);
            let bits = if hardware_bits { "hardware" } else { "faults" };
            println!("episode {index}, on {format} with bits set by {bits}; numbers are in hex:");
            difference
                .steps
                .iter()
                .for_each(|step| println!("  process {}: {:x?}", step.process, step.call));
            println!("{}", difference.what);
            let count = difference.steps.len();
            return Err(format!(
                "a difference in {count} calls: to repeat it, use --seed {seed} --calls {calls}"
            )
            .into());
        }
        for (call, outcome) in episode.results() {
            let (name, can_fail) = call.row();
            let (_, successes, failures) = tally.entry(name).or_insert((can_fail, 0, 0));
            *(if outcome.end == End::Ok { successes } else { failures }) += 1;
        }
    }
    report(&tally, calls)?;
    println!("conform ok: {calls} calls");
    Ok(())
}

/// Prints the tally, and refuses one that has too little of something.
fn report(tally: &Tally, calls: usize) -> Result<(), String> {
    println!("{:20}{:>10}{:>10}", "call", "succeeded", "failed");
    tally.iter().for_each(|(name, (_, successes, failures))| {
        println!("{name:20}{successes:10}{failures:10}")
    });
    let least = calls.div_ceil(RAREST);
    let is_thin = |&(can_fail, successes, failures): &(bool, usize, usize)| {
        successes < least || can_fail && failures < least
    };
    let thin: Vec<_> =
        tally.iter().filter(|(_, row)| is_thin(row)).map(|(name, _)| *name).collect();
    if thin.is_empty() && tally.len() == call::ROWS {
        return Ok(());
    }
    let (missing, thin) = (call::ROWS - tally.len(), thin.join(", "));
    Err(format!("{missing} calls were never made, and these have too few successes or failures: {thin}; try --calls {MIN_CALLS} or more"))
}

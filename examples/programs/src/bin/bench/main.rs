// SPDX-License-Identifier: MIT OR Apache-2.0

//! `bench [case=NAME] [cpus=N] [turns=N]`: times the cases of `cargo xtask versus-linux`.
//!
//! Each of `cpus` processes sets a case up and takes one turn at it unmeasured. Then they all take
//! `turns` turns at once. A case's line gives the time from the first start to the last end.

#![no_std]
#![no_main]

mod cases;
mod meter;

use cases::CASES;
use meter::Meter;
use programs::{drain, fork, nanoseconds, println, Args, Child, Result};

programs::program!(run, ["case", "cpus", "turns"]);

const MAX_CPUS: usize = 8;

fn run(args: Args) -> Result {
    let (cpus, turns) =
        (args.number("cpus", 1, 1..=MAX_CPUS), args.number("turns", 1, 1..=1 << 20));
    let is_wanted = |name: &str| args.text("case").is_none_or(|wanted| wanted == name);
    if !CASES.iter().any(|case| is_wanted(case.name)) {
        Args::refuse(format_args!("the cases are {:?}", CASES.map(|case| case.name)));
    }
    // From the two readings, a watcher can tell how fast this clock runs.
    println!("clock={}", nanoseconds()?);
    for case in CASES.iter().filter(|case| is_wanted(case.name)) {
        let processes = if case.is_one_process { 1 } else { cpus };
        let meter = Meter::new(processes, turns)?;
        let mut children = [const { None }; MAX_CPUS];
        for child in &mut children[..processes] {
            *child = Some(fork(|| (case.run)(&meter, cpus))?);
        }
        children.into_iter().flatten().try_for_each(Child::join)?;
        let (nanoseconds, faults) = meter.finish()?;
        println!("case={} nanoseconds={nanoseconds} faults={faults}", case.name);
    }
    println!("clock={}", nanoseconds()?);
    println!("bench ok");
    drain();
    Ok(())
}

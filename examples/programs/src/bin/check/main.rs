// SPDX-License-Identifier: MIT OR Apache-2.0

//! `check [seed=N] [calls=N]`: prints what a program can see of its memory, in lines that are the
//! same on every correct kernel, however short of memory it is.

#![no_std]
#![no_main]

mod hazards;
mod layout;
mod sequence;

use programs::{println, Args, Result};

programs::program!(run, ["seed", "calls"]);

fn run(args: Args) -> Result {
    let seed = args.number("seed", 1, 0..=usize::MAX);
    let calls = args.number("calls", 1000, 0..=usize::MAX);
    hazards::check()?;
    sequence::run(seed as u64, calls)?;
    println!("check ok");
    Ok(())
}

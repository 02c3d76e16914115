// SPDX-License-Identifier: MIT OR Apache-2.0

//! `calls [wild=N]`: prints what a kernel does with bad arguments, bad instructions and threads, in
//! lines that are the same on Linux. With `wild`, N children make random calls instead.

#![no_std]
#![no_main]

mod arguments;
mod processes;
mod registers;
#[cfg(target_os = "none")]
mod wild;

use programs::{println, Args, Errno, Result, Sysno};

programs::program!(run, ["wild"]);

fn run(args: Args) -> Result {
    match args.number("wild", 0, 0..=usize::MAX) {
        0 => {}
        #[cfg(target_os = "none")]
        children => return wild::run(children),
        #[cfg(not(target_os = "none"))]
        _ => Args::refuse(format_args!("wild calls are for the example kernel")),
    }
    arguments::check()?;
    processes::check()?;
    registers::check()?;
    println!("calls ok");
    Ok(())
}

/// Makes a system call. The arguments that are not given are 0.
///
/// # Safety
///
/// The call changes no memory that an object is in, other than as that object allows.
unsafe fn call(number: Sysno, given: &[usize]) -> Result<usize> {
    let mut args = [0; 6];
    args[..given.len()].copy_from_slice(given);
    let [a, b, c, d, e, f] = args;
    // SAFETY: the caller's contract.
    unsafe { programs::syscall!(number, a, b, c, d, e, f) }
}

/// Sleeps for that many milliseconds, below a thousand.
fn sleep(millis: usize) -> Result<usize> {
    // SAFETY: the call only reads the length.
    unsafe { call(Sysno::nanosleep, &[[0, millis * 1_000_000].as_ptr().expose_provenance()]) }
}

fn show(what: &str, outcome: Result<usize>) {
    println!("{what}: {:?}", outcome.map_err(|error: Errno| error.name()));
}

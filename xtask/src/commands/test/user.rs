// SPDX-License-Identifier: MIT OR Apache-2.0

//! User programs: each prints on the example kernel, short of memory, what it prints on Linux.

use super::Part;
use crate::boards::{self, Board, MAX_CPUS};
use crate::commands::demo;
use crate::process::{command, step, Run};
use crate::{programs, target_dir, Result};

pub(super) const PART: Part = Part {
    about: "user programs print on each 64-bit board, short of memory, what they print on Linux",
    run,
};

/// The programs, with their arguments and the CPUs that they get.
const COMPARED: [(&str, &str, usize); 3] =
    [("check", "calls=300", 2), ("calls", "", 1), ("calls", "", MAX_CPUS)];

fn run() -> Result {
    boards::DEFAULT.into_iter().try_for_each(test_board)?;
    reports_failures(&boards::X86_64)
}

fn test_board(board: &Board) -> Result {
    demo::show(board, 4)?;
    let on_board = |name: &str, args: &str, cpus: usize| {
        let mut kernel = demo::kernel_with(board, cpus, name)?;
        // Far fewer than `check` touches. `calls` needs more for the tables of its 21 processes.
        let frames = if name == "check" { "frames=128" } else { "frames=256" };
        kernel.args([frames, "swap=8192", "run"]).args(args.split_whitespace()).read()
    };
    for (name, args, cpus) in COMPARED {
        step(format_args!("{}: `{name}` prints what it does on Linux, {cpus} cpus", board.arch));
        let mut linux = command(programs::build(None, name)?);
        let linux =
            linux.args(args.split_whitespace()).current_dir(target_dir("programs")).read()?;
        compare(&on_board(name, args, cpus)?, &linux)?;
        println!("{} lines ... the same", linux.lines().count());
    }
    step(format_args!("{}: no system call with wild arguments stops the kernel", board.arch));
    compare(&on_board("calls", "wild=100", 2)?, "100 children made wild calls")
}

/// Each run that cannot succeed says why, and has the right status.
fn reports_failures(board: &Board) -> Result {
    step(format_args!("{}: a program that fails or cannot be loaded is reported", board.arch));
    let (good, host) = (programs::build(Some(board), "demo")?, programs::build(None, "calls")?);
    let (bytes, cut) = (std::fs::read(&good)?, good.with_extension("cut"));
    std::fs::write(&cut, &bytes[..bytes.len() / 2])?;
    for (program, args, status, reason) in [
        (&good, "run nonsense", 2, "`nonsense` is not KEY=VALUE"),
        (&good, "frames=128 run", 137, "killed by signal 9"),
        (&good, "frames=1000000 run", 2, "pages for frames and swap together"),
        (&cut, "run", 2, "cannot load the program: it is not a valid ELF file"),
        (&host, "run", 2, "cannot load the program: it is not "),
    ] {
        let mut kernel = demo::kernel(board, 1)?;
        let outcome = kernel.env("SMP_MM_PROGRAM", program).args(args.split(' ')).read();
        let report = outcome.map_or_else(|error| error.to_string(), |_| "it passed".into());
        if !report.contains(reason) || !report.contains(&format!("(exit status: {status})")) {
            return Err(format!("expected `{reason}` and status {status}, but {report}").into());
        }
    }
    Ok(())
}

/// Names the first line that differs.
fn compare(ours: &str, right: &str) -> Result {
    let [ours, right] = [ours, right].map(|text| text.lines().map(Some).chain([None]));
    match ours.zip(right).enumerate().find(|(_, (ours, right))| ours != right) {
        Some((index, (ours, right))) => {
            Err(format!("line {} is {ours:?}, and should be {right:?}", index + 1).into())
        }
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::compare;

    #[test]
    fn a_changed_a_missing_and_an_extra_line_all_differ() {
        assert!(compare("a\nb", "a\nb").is_ok());
        for ours in ["a\nc", "a", "a\nb\nc", ""] {
            assert!(compare(ours, "a\nb").is_err(), "{ours:?}");
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Checks that the board and the runner report each test of the `failures` example as they should.

use crate::process::Run;
use crate::Result;
use std::process::Command;

/// Each test that fails on every machine, and what its report must say.
const EVERYWHERE: [(&str, &str); 7] = [
    ("panics_on_the_first_cpu", "the first CPU gives up"),
    ("panics_on_the_last_cpu", "CPU 3 gives up"),
    ("panics_in_an_interrupt", "the handler gives up"),
    ("panics_while_printing", "the formatter gives up"),
    ("nests_jobs", "on_each_cpu was called from one of its own jobs"),
    ("exits_early", "exited before the test had passed"),
    ("resets", "stopped with no exit status"),
];

const BARE_METAL: [(&str, &str); 4] = [
    ("reads_unmapped_memory", "unhandled page fault: Read"),
    ("jumps_to_unmapped_memory", "unhandled page fault: Execute"),
    ("executes_an_illegal_instruction", "unhandled exception"),
    ("overruns_a_stack", "CPU 3 overran its stack"),
];

/// Runs the example through `cargo`, which adds the machine's target to the given arguments.
pub fn check(cargo: &dyn Fn(&str) -> Command, bare_metal: bool) -> Result {
    let example = |args: &[&str]| {
        let mut run = cargo("run --quiet --release --package smp-mm-board --example failures");
        run.arg("--").args(args).env("SMP_MM_CPUS", "4");
        run
    };
    let mut expected = EVERYWHERE.to_vec();
    expected.extend(BARE_METAL.iter().filter(|_| bare_metal));
    // The test that passes comes last, to show that the run goes on after each failure.
    expect(&mut example(&["--skip", "hangs"]), &expected, 1)?;
    let hang = [("hangs", "waiting for ever\ntimed out after 5 s")];
    expect(example(&["hangs"]).env("SMP_MM_TIMEOUT", "5"), &hang, 0)
}

fn expect(run: &mut Command, failures: &[(&str, &str)], passes: usize) -> Result {
    let Err(error) = run.read() else {
        return Err(format!("`{}` succeeded, but must fail", run.line()).into());
    };
    let output = error.to_string();
    for (test, reason) in failures {
        let report = output.split("\n---- ").find(|it| it.starts_with(&format!("cases::{test} ")));
        let named = output.contains(&format!("test cases::{test} ... FAILED\n"));
        if !named || !report.is_some_and(|report| report.contains(reason)) {
            return Err(format!("{test} is not reported with `{reason}`:\n{output}").into());
        }
        println!("{test} ... reported");
    }
    let totals = format!("FAILED. {passes} passed; {} failed;", failures.len());
    if output.contains(&totals) {
        return Ok(());
    }
    Err(format!("the totals are not `{totals}`:\n{output}").into())
}

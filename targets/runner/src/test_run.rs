// SPDX-License-Identifier: MIT OR Apache-2.0

//! Running a kernel's tests, one to a boot, and reporting as Rust's test harness does.

use crate::selection::Selection;
use crate::{say, Options, Result, FAILURE};
use std::collections::VecDeque;
use std::time::Instant;

/// The most lines kept of a test's output, since a test that hangs may print without end.
const KEPT_LINES: usize = 1000;

/// Runs or lists those of `tests` that the arguments select, and returns the exit status.
pub fn run(options: &Options, tests: &[String]) -> Result<u8> {
    let selection = Selection::parse(&options.args)?;
    let selected: Vec<_> = tests.iter().filter(|test| selection.includes(test)).collect();
    let count = format!("{} test{}", selected.len(), if selected.len() == 1 { "" } else { "s" });
    if selection.list {
        selected.iter().for_each(|test| say(format_args!("{test}: test\n")));
        if !selection.terse {
            say(format_args!("\n{count}, 0 benchmarks\n"));
        }
        return Ok(0);
    }

    say(format_args!("\nrunning {count}\n"));
    let start = Instant::now();
    let mut failures = Vec::new();
    for &test in &selected {
        say(format_args!("test {test} ... "));
        let failure = run_one(options, test, selection.show_output)?;
        say(format_args!("{}\n", if failure.is_none() { "ok" } else { "FAILED" }));
        failures.extend(failure.map(|report| (test, report)));
    }
    if !failures.is_empty() {
        say(format_args!("\nfailures:\n"));
        for (test, report) in &failures {
            say(format_args!("\n---- {test} stdout ----\n{report}\n"));
        }
        say(format_args!("\nfailures:\n"));
        failures.iter().for_each(|(test, _)| say(format_args!("    {test}\n")));
    }
    say(format_args!(
        "\ntest result: {}. {} passed; {} failed; 0 ignored; 0 measured; {} filtered out; \
         finished in {:.2}s\n\n",
        if failures.is_empty() { "ok" } else { "FAILED" },
        selected.len() - failures.len(),
        failures.len(),
        tests.len() - selected.len(),
        start.elapsed().as_secs_f64(),
    ));
    Ok(if failures.is_empty() { 0 } else { FAILURE })
}

/// Runs one test. If it fails, returns its output and the reason.
fn run_one(options: &Options, test: &str, show_output: bool) -> Result<Option<String>> {
    let mut report = VecDeque::new();
    let boot = options.boot(&[format!("--run-test={test}")], &mut |line| {
        if show_output {
            return say(format_args!("{line}\n"));
        }
        if report.len() == KEPT_LINES {
            report.pop_front();
        }
        report.push_back(line.to_owned());
    })?;
    report.push_back(match boot.status {
        Ok(0) if boot.passed.as_deref() == Some(test) => return Ok(None),
        Ok(0) => "exited before the test had passed".to_owned(),
        Ok(status) => format!("exited with status {status}"),
        Err(reason) => reason,
    });
    Ok(Some(Vec::from(report).join("\n")))
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The locked instructions in the main operations, as callgrind counts them.

use super::Part;
use crate::process::{cargo, command, which, Run};
use crate::setup::apt;
use crate::{target_dir, Result};
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

pub(super) const PART: Part = Part { about: "the locked instructions in the main operations", run };

/// Each case of `tests/counts`, and the counts that it may have.
const CASES: [(&str, &str, RangeInclusive<u64>); 8] = [
    ("add", "control: one atomic addition", 1..=1),
    ("get-symmetric", "control: `get` and drop, with `Rcu::new`", 3..=3),
    ("read", "a read section", 0..=0),
    ("get", "`get` and drop", 0..=2),
    ("fault", "`fault` and drop", 0..=2),
    ("truncate", "a page's life, from its fault to `truncate`", 0..=16),
    ("reclaim", "a page's life, with `mark_accessed`, to `reclaim`", 0..=24),
    ("adaptive", "the same, with `Lru::adaptive`", 0..=24),
];

/// The lengths of the two runs. What they share, such as the set-up, cancels out.
const ROUNDS: [&str; 2] = ["2", "6"];

fn run() -> Result {
    if which("valgrind").is_none() {
        apt::install(&["valgrind"])?;
    }
    let dir = target_dir("counts");
    cargo("build --profile bench --package smp-mm-counts --target-dir").arg(&dir).run()?;
    println!("locked  instructions  operation");
    let mut faults = Vec::new();
    for (case, about, allowed) in CASES {
        let [short, long] = [count(&dir, case, ROUNDS[0])?, count(&dir, case, ROUNDS[1])?];
        let [operations, instructions, locked] = [0, 1, 2].map(|at| long[at] - short[at]);
        let mean = |total: u64| total as f64 / operations as f64;
        println!("{:6.2}  {:12.1}  {about}", mean(locked), mean(instructions));
        if !allowed.contains(&(locked / operations)) {
            faults.push(format!("{about}: {} locked, and not {allowed:?}", locked / operations));
        }
    }
    if faults.is_empty() {
        return Ok(());
    }
    Err(faults.join("\n").into())
}

/// The operations, the instructions and the locked instructions of one run.
fn count(dir: &Path, case: &str, rounds: &str) -> Result<[u64; 3]> {
    let profile = dir.join(format!("{case}.callgrind"));
    let mut valgrind = command("valgrind");
    valgrind.args(["--command-line-only=yes", "--tool=callgrind", "--collect-bus=yes"]);
    valgrind.arg(format!("--callgrind-out-file={}", profile.display()));
    let operations = valgrind.arg(dir.join("release/counts")).args([case, rounds]).read()?;

    let text = fs::read_to_string(&profile)?;
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    match (field("events: "), field("summary: ").split_once(' ')) {
        ("Ir Ge", Some((all, locked))) => Ok([operations.parse()?, all.parse()?, locked.parse()?]),
        _ => Err(format!("{} has no count of bus events", profile.display()).into()),
    }
}

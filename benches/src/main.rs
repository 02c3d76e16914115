// SPDX-License-Identifier: MIT OR Apache-2.0

//! The benchmarks. `cargo xtask bench` runs them, and `docs/performance.md` describes each case.

mod cache;
mod fault;
mod kernel;
mod lists;
mod lru;
mod measure;
mod page_ref;
mod report;
mod start;
mod vma;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use measure::{measure, Case, Effort};

const EFFORT: Effort = Effort { rounds: 9, run: Duration::from_millis(150) };

fn cases() -> Vec<Case> {
    [cache::cases, lru::cases, page_ref::cases, vma::cases, fault::cases]
        .iter()
        .flat_map(|cases| cases())
        .collect()
}

fn run() -> Result<(), Box<dyn Error>> {
    let mut args = pico_args::Arguments::from_env();
    let json = args.contains("--json");
    let chart: Option<PathBuf> = args.opt_value_from_str("--chart")?;
    let filter: String = args.opt_free_from_str()?.unwrap_or_default();
    if let Some(extra) = args.finish().first() {
        return Err(format!("unexpected argument {extra:?}").into());
    }
    let (chosen, others): (Vec<_>, Vec<_>) =
        cases().into_iter().partition(|case| case.name.contains(&filter));
    if chosen.is_empty() {
        let mut names: Vec<_> = others.iter().map(|case| case.name).collect();
        names.sort_unstable();
        names.dedup();
        return Err(format!("no case matches `{filter}`: there are {}", names.join(", ")).into());
    }
    if !json {
        println!("{}", report::TABLE_HEAD);
    }
    let mut outcomes = Vec::new();
    for case in &chosen {
        measure(case, EFFORT, |outcome| {
            println!("{}", if json { outcome.json() } else { outcome.table_row() });
            outcomes.push(outcome);
        });
    }
    if let Some(path) = chart {
        std::fs::write(&path, report::chart(&outcomes))
            .map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

#[test]
fn every_contender_passes_its_own_checks_on_a_small_input() {
    for mut case in cases() {
        case.size = case.size.min(1024);
        let mut outcomes = Vec::new();
        measure(&case, Effort { rounds: 1, run: Duration::ZERO }, |outcome| outcomes.push(outcome));
        assert_eq!(outcomes.len(), case.runs.len(), "{}", case.name);
        assert!(outcomes.iter().all(|outcome| outcome.ratio[1].is_normal()), "{}", case.name);
    }
}

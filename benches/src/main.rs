// SPDX-License-Identifier: MIT OR Apache-2.0

//! The benchmarks. `cargo xtask bench` runs them, and `docs/performance.md` describes each case.

mod cache;
mod fault;
mod kernel;
mod linux;
mod lists;
mod lru;
mod measure;
mod owned;
mod page_ref;
mod report;
mod slabs;
mod start;
mod stream;
mod vm;
mod vma;

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use measure::{measure, Case, Effort, Outcome};
use pico_args::Arguments;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const EFFORT: Effort = Effort { rounds: 9, run: Duration::from_millis(80) };

fn cases() -> Vec<Case> {
    let groups = [
        linux::cases,
        cache::cases,
        lru::cases,
        owned::cases,
        page_ref::cases,
        vma::cases,
        fault::cases,
        stream::cases,
        vm::cases,
    ];
    groups.iter().flat_map(|cases| cases()).collect()
}

/// Which cases to run.
struct Choice {
    filter: String,
    exact: bool,
    size: Option<usize>,
    threads: Option<usize>,
}

impl Choice {
    fn admits(&self, name: &str, size: usize, threads: usize) -> bool {
        (if self.exact { name == self.filter } else { name.contains(&self.filter) })
            && self.size.is_none_or(|wanted| wanted == size)
            && self.threads.is_none_or(|wanted| wanted == threads)
    }

    fn cases(&self) -> Result<Vec<Case>> {
        let mut chosen = cases();
        for case in &mut chosen {
            case.runs.retain(|run| self.admits(case.name, case.size, run.0));
        }
        chosen.retain(|case| !case.runs.is_empty());
        if chosen.is_empty() {
            let mut names: Vec<_> = cases().iter().map(|case| case.name).collect();
            names.sort_unstable();
            names.dedup();
            let (filter, names) = (&self.filter, names.join(", "));
            return Err(format!("no case matches `{filter}` as asked: there are {names}").into());
        }
        chosen.retain(linux::can_run);
        if chosen.is_empty() {
            return Err(format!("`{}` needs `cargo xtask bench --linux`", self.filter).into());
        }
        Ok(chosen)
    }
}

/// Runs `action`, and names `path` in its error.
fn at<T>(path: &Path, action: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    action(path).map_err(|error| format!("{}: {error}", path.display()).into())
}

fn read_rows(path: &Path) -> Result<Vec<Outcome>> {
    let parse = |(index, line)| {
        Outcome::parse(line).ok_or_else(|| format!("line {} is not a JSON row", index + 1).into())
    };
    fs::read_to_string(path)?.lines().enumerate().map(parse).collect()
}

fn run() -> Result {
    let mut args = Arguments::from_env();
    let (json, exact) = (args.contains("--json"), args.contains("--exact"));
    let mut path = |flag| args.opt_value_from_str::<_, PathBuf>(flag);
    let (chart, page, from) = (path("--chart")?, path("--page")?, path("--from")?);
    if let Some(peers) = path("--peers")? {
        at(&peers, linux::load)?;
    }
    let mut number = |flag| match args.opt_value_from_str::<_, usize>(flag) {
        Ok(Some(0)) | Err(_) => Err(format!("{flag} takes a number above 0")),
        Ok(number) => Ok(number),
    };
    let (size, threads, steps) = (number("--size")?, number("--threads")?, number("--steps")?);
    let effort = Effort { rounds: number("--rounds")?.unwrap_or(EFFORT.rounds), ..EFFORT };
    let choice =
        Choice { filter: args.opt_free_from_str()?.unwrap_or_default(), exact, size, threads };
    if let Some(extra) = args.finish().first() {
        return Err(format!("unexpected argument {extra:?}").into());
    }
    if let Some(steps) = steps {
        for case in choice.cases()? {
            for (name, operations) in measure::repeat(&case, steps) {
                println!("{}, {}: {operations} operations by {name}", case.name, case.size);
            }
        }
        return Ok(());
    }

    let (mut saved, chosen) = match from {
        Some(path) => (at(&path, read_rows)?, Vec::new()),
        None => (Vec::new(), choice.cases()?),
    };
    saved.retain(|row| choice.admits(&row.case, row.size, row.threads));
    if saved.is_empty() && chosen.is_empty() {
        return Err("the file has no such row".into());
    }
    if !json {
        println!("{}", report::TABLE_HEAD);
    }
    let mut outcomes = Vec::new();
    let mut record = |outcome: Outcome| {
        println!("{}", if json { outcome.json() } else { outcome.table_row() });
        outcomes.push(outcome);
    };
    saved.into_iter().for_each(&mut record);
    chosen.iter().for_each(|case| measure(case, effort, &mut record));
    if let Some(path) = chart {
        at(&path, |path| Ok(fs::write(path, report::chart(&outcomes))?))?;
    }
    page.map_or(Ok(()), |path| {
        at(&path, |path| {
            let page = report::update_page(&fs::read_to_string(path)?, &outcomes);
            Ok(fs::write(path, page.ok_or("it has no table of results")?)?)
        })
    })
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
    for mut case in cases().into_iter().filter(linux::can_run) {
        case.size = case.size.min(1024);
        let mut outcomes = Vec::new();
        measure(&case, Effort { rounds: 1, run: Duration::ZERO }, |outcome| outcomes.push(outcome));
        assert_eq!(outcomes.len(), case.runs.len(), "{}", case.name);
        assert!(outcomes.iter().all(|outcome| outcome.ratio[1].is_normal()), "{}", case.name);
    }
}

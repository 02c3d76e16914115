// SPDX-License-Identifier: MIT OR Apache-2.0

//! `cargo xtask hits`: how often each replacement policy hits on a trace.

#![forbid(unsafe_code)]

mod generated;
mod kernel;
mod peers;
mod trace;

use std::ffi::OsStr;
use std::io::{stdout, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;

use kernel::Policy;
use pico_args::Arguments;
use trace::Trace;

/// The error is a message for the user.
type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const COLUMNS: [&str; 5] = ["plain LRU", "quick_cache", "Lru::new", "Lru::adaptive", "optimum"];

/// A trace, and the memory to replay it in.
struct Row {
    name: String,
    trace: Trace,
    frames: usize,
}

impl Row {
    /// Loads what `FILE:FRAMES` names.
    fn load(argument: &OsStr) -> Result<Self> {
        let bad = || format!("`{}` is not FILE:FRAMES", argument.to_string_lossy());
        let parts = argument.to_str().and_then(|text| text.rsplit_once(':'));
        let (file, frames) = parts.filter(|(file, _)| !file.is_empty()).ok_or_else(bad)?;
        let frames = positive(frames).map_err(|error| format!("{}: {error}", bad()))?;
        Ok(Self { name: file.to_owned(), trace: Trace::read(file)?, frames })
    }

    /// Hits in percent, for each of [`COLUMNS`].
    fn replay(&self, batch: usize) -> [f64; COLUMNS.len()] {
        // Nothing is evicted from a memory this large, so a larger one need not be built.
        let (trace, frames) = (&self.trace, self.frames.min(2 * self.trace.distinct()));
        let hits = [
            peers::lru(trace, frames),
            peers::quick_cache(trace, frames),
            kernel::hits(trace, frames, Policy::Classic, batch),
            kernel::hits(trace, frames, Policy::Adaptive, batch),
            peers::optimum(trace, frames),
        ];
        hits.map(|hits| 100.0 * hits as f64 / trace.blocks().len() as f64)
    }
}

fn positive(text: &str) -> Result<usize> {
    let number = text.parse().map_err(|_| format!("`{text}` is not a number above 0"))?;
    Ok(NonZeroUsize::get(number))
}

fn run(mut args: Arguments) -> Result {
    let batch: Option<String> = args.opt_value_from_str("--batch")?;
    let batch = batch.map_or(Ok(1), |text| positive(&text)).map_err(|e| format!("--batch: {e}"))?;
    // Every argument is checked before the first slow replay.
    let mut rows = args.finish().iter().map(|it| Row::load(it)).collect::<Result<Vec<_>>>()?;
    if rows.is_empty() {
        rows = generated::rows();
    }

    let width = rows.iter().map(|row| row.name.chars().count()).fold("trace".len(), usize::max);
    let print = |name: &str, frames: &str, cells: [String; COLUMNS.len()]| {
        let cells = cells.map(|cell| format!(" {cell:>13}")).concat();
        writeln!(stdout(), "{name:width$} {frames:>8}{cells}")
    };
    let percent = |hits: f64| format!("{hits:.1}");
    writeln!(stdout(), "Hits in percent, with reclaim({batch}) when no frame is free.")?;
    print("trace", "frames", COLUMNS.map(String::from))?;
    let mut sums = [0.0; COLUMNS.len()];
    for row in &rows {
        let hits = row.replay(batch);
        sums.iter_mut().zip(hits).for_each(|(sum, hits)| *sum += hits);
        print(&row.name, &row.frames.to_string(), hits.map(percent))?;
    }
    Ok(print("mean", "", sums.map(|sum| percent(sum / rows.len() as f64)))?)
}

fn main() -> ExitCode {
    match run(Arguments::from_env()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

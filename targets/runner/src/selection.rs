// SPDX-License-Identifier: MIT OR Apache-2.0

//! The arguments of Rust's test harness.

use crate::Result;

pub const USAGE: &str = "[FILTER]... [--exact] [--skip FILTER] [--list] [--nocapture]";

/// Which tests to run, and what to show.
#[derive(Default)]
pub struct Selection {
    filters: Vec<String>,
    skips: Vec<String>,
    exact: bool,
    ignored_only: bool,
    pub list: bool,
    pub terse: bool,
    pub show_output: bool,
}

impl Selection {
    pub fn parse(args: &[String]) -> Result<Self> {
        let mut selection = Self::default();
        let mut args = args.iter().cloned();
        while let Some(arg) = args.next() {
            let (flag, value) = crate::split_option(&arg);
            let value = || value.or_else(|| args.next()).ok_or(format!("{flag} needs a value"));
            match flag {
                "--exact" => selection.exact = true,
                "--skip" => selection.skips.push(value()?),
                "--list" => selection.list = true,
                "--ignored" => selection.ignored_only = true,
                "--nocapture" | "--no-capture" | "--show-output" => selection.show_output = true,
                "--quiet" | "-q" => selection.terse = true,
                "--format" => match value()?.as_str() {
                    "terse" => selection.terse = true,
                    "pretty" => selection.terse = false,
                    other => return Err(format!("--format is pretty or terse, not `{other}`")),
                },
                // Tools pass these to every test program. No test is ignored, each has the whole
                // machine, and nothing is coloured.
                "--include-ignored" => {}
                "--test-threads" | "--color" => drop(value()?),
                _ if flag.starts_with('-') => {
                    return Err(format!("unknown option `{flag}`: expected {USAGE}"));
                }
                _ => selection.filters.push(arg),
            }
        }
        Ok(selection)
    }

    pub fn includes(&self, test: &str) -> bool {
        let matches = |text: &String| if self.exact { test == text } else { test.contains(text) };
        let wanted = self.filters.is_empty() || self.filters.iter().any(matches);
        wanted && !self.ignored_only && !self.skips.iter().any(matches)
    }
}

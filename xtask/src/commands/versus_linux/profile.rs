// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counting a guest's instructions, by function.

use super::kernel::{escape, scratch, Kernel, Sample};
use crate::process::{cargo, command, Run};
use crate::{target_dir, Result};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The functions that clear and copy pages, in either kernel.
const BULK: [&str; 10] = [
    "clear_page_erms",
    "clear_page_orig",
    "clear_page_rep",
    "copy_page",
    "copy_page_regs",
    "memcpy",
    "memcpy_orig",
    "memset",
    "memset_orig",
    "rep_movs_alternative",
];

/// An instruction of theirs is in a loop over a page if it runs this many times for each call. So
/// their entries and exits, and short copies, count as ordinary work.
const LOOP: u64 = 32;

/// The instructions of one case.
#[derive(Debug, Default, PartialEq)]
pub struct Profile {
    /// Those that clear and copy pages.
    pub bulk: u64,
    /// The others, by function.
    pub functions: BTreeMap<String, u64>,
}

impl Profile {
    /// Reads a line of the plugin's, whose addresses ascend.
    fn parse(line: &str, symbols: &Symbols) -> Option<Self> {
        let (mut profile, mut calls) = (Self::default(), u64::MAX);
        for word in line.split_whitespace() {
            let (address, count) = word.split_once(':')?;
            let (address, count) = (u64::from_str_radix(address, 16).ok()?, count.parse().ok()?);
            let (&start, name) = symbols.range(..=address).next_back()?;
            if address == start {
                calls = count;
            }
            let last_segment = name.rsplit("::").next()?.trim_start_matches('_');
            if BULK.contains(&last_segment) && count / LOOP >= calls {
                profile.bulk += count;
            } else {
                *profile.functions.entry(name.clone()).or_default() += count;
            }
        }
        Some(profile)
    }

    /// All but those that clear and copy pages.
    pub fn net(&self) -> u64 {
        self.functions.values().sum()
    }
}

/// Functions, by their first address.
type Symbols = BTreeMap<u64, String>;

fn symbols(elf: &Path) -> Result<Symbols> {
    let listing = command("nm").args(["--demangle", "--defined-only"]).arg(elf).read()?;
    let symbols = listing.lines().filter_map(|line| {
        let (address, rest) = line.split_once(' ')?;
        let (_, name) = rest.split_once(' ').filter(|(kind, _)| "tTwW".contains(kind))?;
        Some((u64::from_str_radix(address, 16).ok()?, name.to_owned()))
    });
    Ok(symbols.collect())
}

/// The plugin of `benches/instructions`, and where the program marks its measured work.
pub struct Counter {
    plugin: PathBuf,
    program: Symbols,
    mark: u64,
}

impl Counter {
    pub fn new(program: &Path) -> Result<Self> {
        cargo("build --quiet --release --package smp-mm-instructions").run()?;
        let program = symbols(program)?;
        let mark = program.iter().find(|(_, name)| *name == "bench_mark");
        let mark = *mark.ok_or("the program has no `bench_mark`")?.0;
        Ok(Self { plugin: target_dir("release/libinstructions.so"), program, mark })
    }

    /// Runs every case on one CPU. Its clock advances with its instructions, so that the number of
    /// timer interrupts does not depend on the host.
    pub fn count(&self, kernel: &Kernel) -> Result<Vec<(Sample, Profile)>> {
        let out = scratch("counts.txt")?;
        let plugin = format!("{},mark={:x},out={}", escape(&self.plugin), self.mark, escape(&out));
        let samples = kernel
            .run(1, &["-accel", "tcg", "-icount", "shift=0,sleep=off", "-plugin", &plugin])?;
        let mut symbols = symbols(&kernel.elf)?;
        symbols.extend(self.program.keys().map(|&start| (start, "(the program)".to_owned())));

        // Every second line is what ran between a case's two marks.
        let counts = fs::read_to_string(&out)?;
        let profiles = counts.lines().skip(1).step_by(2).map(|line| Profile::parse(line, &symbols));
        let profiles =
            profiles.collect::<Option<Vec<_>>>().filter(|all| all.len() == samples.len());
        let profiles = profiles.ok_or_else(|| format!("{} does not fit the run", out.display()))?;
        // Each case clears or copies a page for each fault, but for the one that shares a file's.
        let cases = samples.iter().zip(&profiles);
        if cases.filter(|(sample, profile)| profile.bulk < LOOP * sample.faults).count() > 1 {
            return Err(format!(
                "{} clears or copies pages in a function that is not known",
                kernel.elf.display()
            )
            .into());
        }
        Ok(samples.into_iter().zip(profiles).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::{Profile, Symbols};

    #[test]
    fn only_the_long_loops_of_clearing_and_copying_are_left_out() {
        let names = [(0x10, "Frame<M>::copy_page"), (0x20, "copy_page_range"), (0x30, "memset")];
        let symbols = Symbols::from(names.map(|(start, name)| (start, name.to_owned())));
        let profile =
            Profile::parse("10:2 14:1024 18:2 20:1 24:512 30:10 34:50", &symbols).unwrap();
        assert_eq!((profile.bulk, profile.net()), (1024, 4 + 513 + 60));
        assert_eq!(profile.functions["copy_page_range"], 513);
    }
}

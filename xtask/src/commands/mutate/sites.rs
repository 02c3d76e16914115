// SPDX-License-Identifier: MIT OR Apache-2.0

//! Finding every ordering and barrier in a source file.

use super::tokens::{is_word, Token};
use crate::Result;
use std::ops::Range;

/// A piece of source that the switch can change.
pub struct Site {
    pub function: String,
    /// What stands there. With the file and the function, it identifies the site.
    pub label: String,
    pub line: usize,
    pub bytes: Range<usize>,
    /// The text that replaces those bytes. `SITE` stands for the site's number.
    pub switch: String,
    /// One variant of `Change` in `switch.rs.in` for each mutant.
    pub changes: &'static [&'static str],
}

const ORDERINGS: [&str; 4] = ["Acquire", "Release", "AcqRel", "SeqCst"];
const FENCES: [&str; 2] = ["fence", "compiler_fence"];
const BARRIERS: [&str; 6] =
    ["smp_mb", "smp_rmb", "smp_wmb", "smp_mb__after_atomic", "smp_mb_after_atomic", "barrier"];
const ACCESSES: [&str; 5] =
    ["smp_load_acquire", "smp_store_release", "cmpxchg_acquire", "cmpxchg_release", "cmpxchg"];
/// The instructions that make a block of assembly a barrier.
const INSTRUCTIONS: [&str; 8] =
    ["dmb", "dsb", "fence", "fence.tso", "lock", "lfence", "mfence", "sfence"];

fn is_watched(word: &str) -> bool {
    [&ORDERINGS[..], &FENCES, &BARRIERS, &ACCESSES].iter().any(|names| names.contains(&word))
}

/// The sites among the `tokens` of `source`, in order.
///
/// # Errors
///
/// An ordering or a barrier is used in a way that cannot be switched.
pub fn find(source: &str, tokens: &[Token]) -> Result<Vec<Site>> {
    let file = File { source, tokens };
    let mut sites = Vec::new();
    let mut at = 0;
    while at < tokens.len() {
        let line = tokens[at].line;
        let (site, next) = file.read(at).map_err(|error| format!("line {line}: {error}"))?;
        sites.extend(site);
        at = next;
    }
    for at in (0..sites.len()).rev() {
        let (earlier, [site, ..]) = sites.split_at_mut(at) else { continue };
        let same = |it: &&Site| it.function == site.function && it.label == site.label;
        if let twins @ 1.. = earlier.iter().filter(same).count() {
            site.label += &format!(" #{}", twins + 1);
        }
    }
    Ok(sites)
}

struct File<'a> {
    source: &'a str,
    tokens: &'a [Token],
}

impl File<'_> {
    /// The token at `at + offset`, or nothing beyond either end.
    fn text(&self, at: usize, offset: isize) -> &str {
        at.checked_add_signed(offset).and_then(|at| self.tokens.get(at)).map_or("", |it| &it.text)
    }

    /// The first token of the path that ends at `at`.
    fn path_start(&self, mut at: usize) -> usize {
        while [self.text(at, -1), self.text(at, -2)] == [":", ":"] {
            at -= 2;
            let word = self.text(at, -1);
            if !is_word(word) || matches!(word, "return" | "in" | "else") {
                break;
            }
            at -= if self.text(at, -2) == "$" { 2 } else { 1 };
        }
        at
    }

    /// The bracket that closes the one at `open`.
    fn close(&self, open: usize) -> usize {
        let outside = |at: &usize| self.tokens[*at].bracket == self.tokens[open].bracket;
        (open + 1..self.tokens.len()).find(outside).expect("brackets are balanced")
    }

    /// The site whose name is at `at`, if it is one, and the next token to look at.
    fn read(&self, at: usize) -> Result<(Option<Site>, usize)> {
        let (word, before, after) = (self.text(at, 0), self.text(at, -1), self.text(at, 1));
        let start = self.tokens[self.path_start(at)].bytes.start;
        let site = |last: usize, label: &str, switch: &str, changes| {
            let bytes = start..self.tokens[last].bytes.end;
            let switch = switch.replace('@', &self.source[bytes.clone()]);
            let Token { function, line, .. } = &self.tokens[at];
            let (function, label) = (function.clone(), label.to_owned());
            Ok((Some(Site { function, label, line: *line, bytes, switch, changes }), last + 1))
        };
        let unknown = || Err(format!("`{word}` is used in a form that is not known").into());
        match word {
            "use" if after != "<" => Ok((None, self.skip_import(at)?)),
            // It only picks an architecture's function, which has the sites.
            "dispatch" if after == "!" => Ok((None, self.close(at + 2))),
            "asm" if after == "!" => match self.barrier_instruction(at + 2) {
                Some(name) => site(self.close(at + 2), &format!("asm!({name})"), SKIP, DROP),
                None => Ok((None, at + 1)),
            },
            _ if !is_watched(word) || before == "fn" => Ok((None, at + 1)),
            _ if before == "." || after == ":" => unknown(),
            _ if FENCES.contains(&word) => {
                let last = if after == "(" { self.close(at + 1) } else { return unknown() };
                let order = self.text(last, -1);
                if !ORDERINGS.contains(&order) || self.path_start(last - 1) != at + 2 {
                    return unknown();
                }
                let path = &self.source[start..self.tokens[at].bytes.end];
                let switch = format!("crate::switch::fence::<SITE>({path}, {ORDER}::{order})");
                let changes: &[&str] = match (word, order) {
                    ("fence", "SeqCst") => &["Dropped", "AcqRel"],
                    ("fence", "AcqRel") => &["Acquire", "Release"],
                    _ => DROP,
                };
                site(last, &format!("{word}({order})"), &switch, changes)
            }
            _ if BARRIERS.contains(&word) => {
                site(at, word, "crate::switch::barrier::<SITE>(@)", DROP)
            }
            _ if ACCESSES.contains(&word) => {
                let changes = if word == "cmpxchg" { HALVES_AND_BARRIER } else { RELAX };
                site(at, word, &format!("crate::switch::{word}::<SITE, _>"), changes)
            }
            _ => {
                let Some(method) = self.method_taking(at) else { return unknown() };
                let Some(changes) = weaker(method, word) else { return unknown() };
                site(at, &format!("{method}({word})"), "crate::switch::order::<SITE>(@)", changes)
            }
        }
    }

    /// The end of the `use` at `at`. It must not give a site a name that would hide it.
    fn skip_import(&self, at: usize) -> Result<usize> {
        let end = (at..self.tokens.len()).find(|&at| self.text(at, 0) == ";").unwrap_or(at + 1);
        for at in (at..end).filter(|&at| self.text(at, 0) == "as") {
            let (old, new) = (self.text(at, -1), self.text(at, 1));
            if is_watched(old) && !(BARRIERS.contains(&old) && BARRIERS.contains(&new)) {
                return Err(format!("`{old}` is renamed to `{new}`, which would hide it").into());
            }
        }
        Ok(end)
    }

    /// The method of which the path that ends at `at` is a whole argument.
    fn method_taking(&self, at: usize) -> Option<&str> {
        let open = self.tokens[at].bracket?;
        let whole = matches!(self.text(self.path_start(at), -1), "(" | ",")
            && matches!(self.text(at, 1), ")" | ",");
        let call = self.text(open, 0) == "(" && self.text(open, -2) == ".";
        (whole && call).then(|| self.text(open, -1))
    }

    /// The barrier in the assembly whose bracket is at `open`.
    fn barrier_instruction(&self, open: usize) -> Option<&str> {
        let strings = self.tokens[open..self.close(open)].iter().filter(|it| it.text.contains('"'));
        let mut words = strings.flat_map(|it| it.text.split(['"', ' ', ';', '\n', '\\']));
        words.find(|word| INSTRUCTIONS.contains(word))
    }
}

const ORDER: &str = "core::sync::atomic::Ordering";
const SKIP: &str = "if !crate::switch::on::<SITE>() { @ }";
const DROP: &[&str] = &["Dropped"];
const RELAX: &[&str] = &["Relaxed"];
const HALVES_AND_BARRIER: &[&str] = &["Acquire", "Release", "AcqRel"];

/// The orderings one step below `order` as an argument of `method`, if that is an atomic access.
fn weaker(method: &str, order: &str) -> Option<&'static [&'static str]> {
    let both_ways = method.starts_with("fetch_")
        || method.starts_with("compare_exchange")
        || matches!(method, "swap" | "exchange");
    match (method, order) {
        (_, "AcqRel" | "SeqCst") if both_ways => Some(&["Acquire", "Release"]),
        ("load" | "read" | "store" | "write", _) => Some(RELAX),
        _ => both_ways.then_some(RELAX),
    }
}

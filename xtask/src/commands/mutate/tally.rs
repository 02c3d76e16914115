// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counting the outcomes, and judging the run.

use super::plan::{Mutant, EXPLAINED};
use super::Trial;
use std::fmt;

/// The share of all mutants that must be killed, in percent.
const FLOOR: usize = 90;

/// The outcomes so far.
#[derive(Default)]
pub struct Tally {
    total: usize,
    killed: usize,
    explained: usize,
    survived: usize,
    faults: Vec<String>,
}

impl Tally {
    pub fn new(total: usize) -> Self {
        Self { total, ..Self::default() }
    }

    /// Counts `mutant`, and returns its line of progress.
    pub fn record(&mut self, mutant: &Mutant, trial: Trial) -> String {
        let Mutant { name, line, .. } = mutant;
        let (verdict, detail) = match (trial, &mutant.explanation) {
            (Trial::KilledBy(check), explanation) => {
                if explanation.is_some() {
                    self.faults.push(format!("{check} kills `{name}`: take it out of {EXPLAINED}"));
                }
                self.killed += 1;
                ("killed", format!("by {check}"))
            }
            (Trial::Lived(tried), Some(_)) => {
                self.explained += 1;
                ("explained", tried)
            }
            (Trial::Lived(tried), None) => {
                self.faults.push(format!("`{name}` (line {line}) survives: {tried}"));
                self.survived += 1;
                ("SURVIVED", tried)
            }
        };
        let done = self.killed + self.explained + self.survived;
        format!("[{done}/{}] {verdict} {name}\n    {detail}", self.total)
    }

    /// Why the run fails. Only a `full` one is held to the floor.
    pub fn faults(&self, full: bool) -> Vec<String> {
        let mut faults = self.faults.clone();
        if self.survived > 0 {
            faults.push(format!("add a model, relax the ordering, or say why in {EXPLAINED}"));
        }
        if full && self.killed * 100 < self.total * FLOOR {
            faults.push(format!("fewer than {FLOOR}% of the mutants are killed"));
        }
        faults
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { killed, explained, survived, .. } = self;
        write!(f, "mutants: {killed} killed, {explained} explained, {survived} survived")
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! One sequence, from a first process to the last one's exit: on `vm`, then on Linux.

use crate::call::{Call, End, Outcome, Step, PAGE};
use crate::generate::{closing, opening, Generator};
use crate::layout::{span, Layout};
use crate::linux::{self, Line};
use crate::ours::Kernel;
use std::io;
use std::panic::{catch_unwind, AssertUnwindSafe};

/// How many shorter sequences are tried.
const SHRINK_TRIES: usize = 600;

/// The steps that `vm` has made, and what came of them.
pub struct Episode {
    layout: Layout,
    lines: Vec<Line>,
    outcomes: Vec<Outcome>,
    /// A panic or a broken invariant, which ends the episode.
    broken: Option<String>,
}

/// Steps, the last of which shows a fault.
pub struct Difference {
    pub steps: Vec<Step>,
    pub what: String,
}

fn caught<T>(body: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| Err("vm panicked".into()))
}

impl Episode {
    /// Runs the opening, `calls` seeded steps and the closing.
    pub fn generate(kernel: &mut dyn Kernel, seed: u64, calls: usize) -> Self {
        Self::run(kernel, |episode, kernel| {
            opening().into_iter().for_each(|step| episode.make(kernel, step));
            let mut generator = Generator::new(seed);
            for _ in 0..calls {
                episode.make(kernel, generator.step(&episode.layout));
            }
            closing(&episode.layout).into_iter().for_each(|step| episode.make(kernel, step));
        })
    }

    fn run(kernel: &mut dyn Kernel, steps: impl FnOnce(&mut Self, &mut dyn Kernel)) -> Self {
        let mut episode =
            Self { layout: Layout::new(), lines: Vec::new(), outcomes: Vec::new(), broken: None };
        kernel.begin();
        steps(&mut episode, kernel);
        if episode.broken.is_none() {
            episode.broken = caught(|| kernel.end()).err();
        }
        episode
    }

    /// Makes the step on `vm`, if the layout admits it.
    fn make(&mut self, kernel: &mut dyn Kernel, step: Step) {
        if self.broken.is_some() || !self.layout.admits(&step) {
            return;
        }
        let pages = &self.layout.process(step.process).pages;
        let locked = match step.call {
            Call::Madvise { at, len, .. } => {
                span(at, len).find(|&index| pages[index].is_some_and(|page| page.locked))
            }
            _ => None,
        };
        let made = caught(|| kernel.make(&step, &self.layout));
        let rehearse =
            step.call.may_half_apply() && made.as_ref().is_ok_and(|outcome| outcome.end != End::Ok);
        self.lines.push(Line { step, rehearse, locked: locked.map(|index| index * PAGE) });
        match made.and_then(|outcome| self.layout.record(&step, &outcome).and(Ok(outcome))) {
            Ok(outcome) => self.outcomes.push(outcome),
            Err(what) => self.broken = Some(what),
        }
    }

    pub fn results(&self) -> impl Iterator<Item = (&Call, &Outcome)> {
        self.lines.iter().map(|line| &line.step.call).zip(&self.outcomes)
    }

    /// Runs the same steps on Linux, and finds the first fault.
    pub fn compare(&self) -> io::Result<Option<Difference>> {
        let theirs = linux::run(&self.lines[..self.outcomes.len()])?;
        let (count, what) =
            match self.outcomes.iter().zip(&theirs).position(|(ours, theirs)| ours != theirs) {
                Some(index) => (
                    index + 1,
                    Some(format!("Linux: {}\nvm:    {}", theirs[index], self.outcomes[index])),
                ),
                None => (self.lines.len(), self.broken.clone()),
            };
        Ok(what.map(|what| Difference {
            steps: self.lines[..count].iter().map(|line| line.step).collect(),
            what,
        }))
    }
}

impl Difference {
    /// Leaves out runs of steps, shorter and shorter, for as long as a fault remains.
    pub fn shrink(mut self, boot: &dyn Fn() -> Box<dyn Kernel>) -> io::Result<Self> {
        let (mut run, mut tries) = (self.steps.len(), 0);
        loop {
            let before = self.steps.len();
            run = run.min(before).div_ceil(2);
            let mut end = before;
            while end > 0 && tries < SHRINK_TRIES {
                let start = end.saturating_sub(run);
                let kept = [&self.steps[..start], &self.steps[end..]].concat();
                // A broken machine may not survive being dropped.
                let mut kernel = std::mem::ManuallyDrop::new(boot());
                let episode = Episode::run(&mut **kernel, |episode, kernel| {
                    kept.into_iter().for_each(|step| episode.make(kernel, step));
                });
                self = episode.compare()?.unwrap_or(self);
                (end, tries) = (start.min(self.steps.len()), tries + 1);
            }
            if run <= 1 && self.steps.len() == before {
                return Ok(self);
            }
        }
    }
}

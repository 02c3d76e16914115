// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a case is run: the contenders in turn, round after round, in one process.

use std::thread;
use std::time::{Duration, Instant};

use crate::start::Start;

/// About how many operations a contender does between two looks at the clock.
pub const STEP: usize = 1024;

/// One thread of a run.
pub struct Worker {
    pub id: usize,
    /// How many steps it has finished.
    pub steps: usize,
    /// The state behind [`below`](Self::below).
    pub random: u64,
}

impl Worker {
    fn new(id: usize) -> Self {
        Self { id, steps: 0, random: 0x9e37_79b9 * (id as u64 + 1) }
    }

    /// A number below `limit`, from the same sequence for every contender.
    #[inline]
    pub fn below(&mut self, limit: usize) -> usize {
        self.random = self.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (((self.random >> 32) * limit as u64) >> 32) as usize
    }
}

/// One design, set up for one case.
pub trait Contender: Sync {
    /// Gets ready for a run, off the clock.
    fn prepare(&mut self, _threads: usize) {}

    /// Does and checks some operations, and says how many. Zero ends this worker's run.
    fn step(&self, worker: &mut Worker) -> usize;

    /// Whether a run goes on until the work is used up, and not for a set time.
    fn runs_to_the_end(&self) -> bool {
        false
    }

    /// Checks the state after a run.
    fn verify(&mut self) {}

    /// Bytes of memory for each page or VMA, where that is measured.
    fn bytes_each(&self) -> Option<f64> {
        None
    }
}

/// A contender and its name.
pub type Named = (&'static str, Box<dyn Contender>);

/// Which threads' operations count.
#[derive(Clone, Copy)]
pub enum Counted {
    All,
    Thread(usize),
}

/// One line of the results, before it is measured.
pub struct Case {
    pub name: &'static str,
    /// Pages or VMAs.
    pub size: usize,
    /// Each thread count, with the ratio that the project aims for there.
    pub runs: Vec<(usize, Option<f64>)>,
    pub counted: Counted,
    /// Builds ours, and then the peers, for a size.
    pub contenders: fn(usize) -> Vec<Named>,
}

impl Case {
    /// A case for one thread and for two. An aim of zero stands for none.
    pub fn new(
        name: &'static str,
        size: usize,
        aims: [f64; 2],
        contenders: fn(usize) -> Vec<Named>,
    ) -> Self {
        let runs = (1..).zip(aims.map(|aim| (aim > 0.0).then_some(aim))).collect();
        Self { name, size, runs, counted: Counted::All, contenders }
    }

    /// The same case for one thread count only.
    pub fn only(mut self, threads: usize) -> Self {
        self.runs.retain(|run| run.0 == threads);
        self
    }
}

/// How long to measure.
#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    pub run: Duration,
}

/// Ours against the fastest peer.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub case: String,
    pub size: usize,
    pub threads: usize,
    pub aim: Option<f64>,
    pub peer: String,
    /// The lowest, median and highest of the rounds' ratios.
    pub ratio: [f64; 3],
    /// Wall-clock nanoseconds for each counted operation, ours and the peer's: the medians.
    pub nanos: [f64; 2],
    pub bytes: [Option<f64>; 2],
}

/// Operations a second, in one run.
fn throughput(
    contender: &mut dyn Contender,
    threads: usize,
    counted: Counted,
    run: Duration,
) -> f64 {
    contender.prepare(threads);
    let (shared, gate) = (&*contender, Start::new(threads));
    let work = |id: usize| {
        let mut worker = Worker::new(id);
        if !run.is_zero() {
            gate.wait(id);
        }
        let (start, mut done) = (Instant::now(), 0);
        while let operations @ 1.. = shared.step(&mut worker) {
            (done, worker.steps) = (done + operations, worker.steps + 1);
            if !shared.runs_to_the_end() && start.elapsed() >= run {
                break;
            }
        }
        (done, start, Instant::now())
    };
    let results: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|id| scope.spawn(move || work(id))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a check failed")).collect()
    });
    contender.verify();
    let results = match counted {
        Counted::All => &results[..],
        Counted::Thread(id) => &results[id..=id],
    };
    let start = results.iter().map(|result| result.1).min().expect("there is a thread");
    let end = results.iter().map(|result| result.2).max().expect("there is a thread");
    results.iter().map(|result| result.0).sum::<usize>() as f64 / (end - start).as_secs_f64()
}

/// The lowest, median and highest value.
fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|at| values[at])
}

/// Measures `case`, and passes on the outcome of each thread count.
pub fn measure(case: &Case, effort: Effort, mut report: impl FnMut(Outcome)) {
    let mut contenders = (case.contenders)(case.size);
    for &(threads, aim) in &case.runs {
        let mut rates = vec![Vec::new(); contenders.len()];
        // The first round only warms up.
        for round in 0..=effort.rounds {
            for ((_, contender), rates) in contenders.iter_mut().zip(&mut rates) {
                let rate = throughput(&mut **contender, threads, case.counted, effort.run);
                rates.extend((round != 0).then_some(rate));
            }
        }
        let median = |at: usize| spread(rates[at].iter().copied())[1];
        let peer = (1..rates.len()).max_by(|&a, &b| median(a).total_cmp(&median(b)));
        let peer = peer.expect("a case has a peer");
        report(Outcome {
            case: case.name.into(),
            size: case.size,
            threads,
            aim,
            peer: contenders[peer].0.into(),
            ratio: spread(rates[0].iter().zip(&rates[peer]).map(|(ours, theirs)| ours / theirs)),
            nanos: [0, peer].map(|at| 1e9 / median(at)),
            bytes: [0, peer].map(|at| contenders[at].1.bytes_each()),
        });
    }
}

/// Runs `steps` steps of each contender on this thread, untimed, and returns how many operations
/// each has done. A profiler that collects only inside `profiled` sees neither set-up nor checks.
pub fn repeat(case: &Case, steps: usize) -> Vec<(&'static str, usize)> {
    #[inline(never)]
    fn profiled(contender: &dyn Contender, steps: usize) -> usize {
        let mut worker = Worker::new(0);
        let step = |done| {
            worker.steps = done;
            contender.step(&mut worker)
        };
        (0..steps).map(step).take_while(|&operations| operations != 0).sum()
    }
    let run = |(name, mut contender): Named| {
        contender.prepare(1);
        (name, profiled(&*contender, steps))
    };
    (case.contenders)(case.size).into_iter().map(run).collect()
}

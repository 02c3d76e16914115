// SPDX-License-Identifier: MIT OR Apache-2.0

//! Running the loom models of the switched copy.

use super::copy::Copy;
use super::plan::Mutant;
use super::Trial;
use crate::process::{cargo, command, step, Run};
use crate::Result;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

/// How long a model may run with no mutant.
const SURVEY_LIMIT: Duration = Duration::from_secs(600);

/// The models, each of which has passed with no mutant.
pub struct Models {
    binary: Binary,
    /// The quickest first.
    models: Vec<Model>,
}

struct Model {
    name: String,
    time: Duration,
    reaches: BTreeSet<usize>,
}

impl Models {
    /// Builds the models, and runs each one whose name holds `filter`.
    pub fn survey(copy: &Copy, filter: &str) -> Result<Self> {
        step("building the models");
        let binary = Binary::build(copy)?;
        let list = command(&binary.path).args(["--list", "--format=terse"]).read()?;
        let names = list.lines().filter_map(|line| line.strip_suffix(": test"));
        let names: Vec<_> = names.filter(|name| name.contains(filter)).collect();
        if names.is_empty() {
            return Err(format!("no model matches `{filter}`").into());
        }
        step(format_args!("running {} models with no mutant", names.len()));
        let mut models = in_parallel(&names, |&name| {
            let start = Instant::now();
            let (status, output) = binary.run(name, None, SURVEY_LIMIT)?;
            if !status.is_some_and(|it| it.success()) || !output.contains(" 1 passed") {
                return Err(format!("{name} does not pass with no mutant:\n{output}").into());
            }
            let sites = output.lines().filter_map(|it| it.strip_prefix("@reached ")?.parse().ok());
            Ok(Model { name: name.into(), time: start.elapsed(), reaches: sites.collect() })
        })?;
        models.sort_by_key(|model| model.time);
        Ok(Self { binary, models })
    }

    /// Runs the models that reach `mutant`, until one fails.
    ///
    /// A model that runs out of time kills nothing: loom itself fails a deadlock or an endless
    /// loop, so all that a timeout shows is a slow machine or more schedules.
    pub fn try_on(&self, mutant: &Mutant) -> Result<Trial> {
        let (mut passed, mut late) = (0, String::new());
        for model in self.models.iter().filter(|model| model.reaches.contains(&mutant.site)) {
            let limit = model.time * 20 + Duration::from_secs(30);
            match self.binary.run(&model.name, Some(mutant), limit)?.0 {
                None => late += &format!("; {} ran out of time", model.name),
                Some(status) if status.success() => passed += 1,
                Some(status) if is_own_failure(status) => {
                    return Ok(Trial::KilledBy(model.name.clone()));
                }
                Some(status) => return Err(format!("{} was stopped ({status})", model.name).into()),
            }
        }
        Ok(Trial::Lived(match (passed, &*late) {
            (0, "") => "no model reaches it".into(),
            _ => format!("{passed} models pass{late}"),
        }))
    }
}

/// Whether a test has panicked or crashed, and was not stopped from outside.
fn is_own_failure(status: ExitStatus) -> bool {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        // SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM.
        return ![1, 2, 3, 9, 15].contains(&signal);
    }
    true
}

struct Binary {
    path: PathBuf,
    /// Where the logs go, and any core dump.
    dir: PathBuf,
}

impl Binary {
    fn build(copy: &Copy) -> Result<Self> {
        let mut build = cargo("test --release --package smp-mm --test loom");
        build.arg("--manifest-path").arg(copy.source.join("Cargo.toml"));
        build.arg("--target-dir").arg(copy.output.join("loom"));
        let path = build.env("RUSTFLAGS", "--cfg smp_mm_loom").test_binaries()?.pop();
        Ok(Self { path: path.ok_or("cargo has built no test")?, dir: copy.output.clone() })
    }

    /// Runs one model, and returns how it ended, unless it ran out of time, and what it printed.
    fn run(
        &self,
        model: &str,
        mutant: Option<&Mutant>,
        limit: Duration,
    ) -> Result<(Option<ExitStatus>, String)> {
        let path = self.dir.join(format!("{}.log", thread::current().name().unwrap_or("model")));
        let log = File::create(&path)?;
        let mut test = command(&self.path);
        test.args([model, "--exact", "--nocapture"]).current_dir(&self.dir);
        test.env("RUST_BACKTRACE", "0").env_remove("SMP_MM_MUTANT");
        test.envs(mutant.map(|it| ("SMP_MM_MUTANT", format!("{} {}", it.site, it.change))));
        let status = test.stdout(log.try_clone()?).stderr(log).within(limit)?;
        Ok((status, String::from_utf8_lossy(&fs::read(path)?).into_owned()))
    }
}

/// Maps `items` on one thread for each CPU. It stops at the first error.
pub fn in_parallel<I: Sync, T: Send>(
    items: &[I],
    job: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let queue = Mutex::new(items.iter());
    let next = || queue.lock().expect("no job runs under the lock").next();
    let work = || {
        let done: Result<Vec<T>> = std::iter::from_fn(next).map(&job).collect();
        // After an error, this leaves the other workers nothing to start.
        while next().is_some() {}
        done.map_err(|error| error.to_string())
    };
    thread::scope(|scope| {
        let start = |n| thread::Builder::new().name(format!("worker{n}")).spawn_scoped(scope, work);
        let workers: Vec<_> = (0..thread::available_parallelism()?.get()).map(start).collect();
        let mut done = Vec::new();
        for worker in workers {
            done.extend(worker?.join().map_err(|_| "a worker has panicked")??);
        }
        Ok(done)
    })
}

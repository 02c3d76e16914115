// SPDX-License-Identifier: MIT OR Apache-2.0

//! A run that judges the memory manager: every CPU works at random in a few shared spaces.
//!
//! | file | holds |
//! |---|---|
//! | `workload` | the random operations, and the accounts at the end |
//! | `process` | a space with its model, and the operations on both |
//! | `file` | the same for the file that every space maps |
//! | `model` | what an access may give, when changes race with it |
//! | `disk` | the disks' controller, which ends I/O at once or in an interrupt |
//! | `chaos` | injected delays and failures, and sabotage |
//! | `counts`, `watchdog` | what has run too seldom, or for too long |

pub mod chaos;
mod counts;
mod disk;
mod file;
mod model;
mod process;
mod watchdog;
mod workload;

use crate::mm::{self, Vm};
use crate::settings::Settings;
use alloc::vec::Vec;
use board::{cpu_count, println, ARCH};
use core::time::Duration;
use counts::Event;
use fastrand::Rng;
use workload::{World, DATA_PAGES, FRAMES};

const TICK: Duration = Duration::from_millis(2);
const PROGRESS: Duration = Duration::from_secs(10);

/// Runs as `settings` say, and panics at the first thing that is wrong.
pub fn run(settings: &Settings) {
    let Settings { torture, seconds, seed, .. } = *settings;
    let name = if torture { "torture" } else { "demo" };
    println!("{name}: {DATA_PAGES} pages of data in {FRAMES} frames, {seconds} s, seed {seed}");

    let mut rng = Rng::with_seed(seed);
    let vm = mm::start(&chaos::FlakyHeap, FRAMES).expect("the machine has that much memory");
    let file = file::SharedFile::new(vm, &mut rng);
    let seeds: Vec<u64> = (0..cpu_count()).map(|_| rng.u64(..)).collect();
    watchdog::set_limit(settings.patience);
    settings.sabotage.into_iter().for_each(chaos::sabotage);
    let interrupt = || {
        watchdog::check();
        disk::interrupt();
        chaos::interrupt(vm);
    };
    board::with_timer(TICK, interrupt, || {
        let world = World::new(vm, &file);
        chaos::start(&mut rng, torture);
        let start = board::now();
        board::on_each_cpu(|cpu| work(vm, &world, settings, start, Rng::with_seed(seeds[cpu])));
        chaos::stop();
        counts::report(vm, torture);
        if let Some(path) = counts::missing(vm, torture) {
            panic!("too few {path}");
        }
        world.wind_down();
        watchdog::watch(|| drop(file));
    });
    // Whatever still waits for an interrupt holds a frame.
    interrupt();
    workload::check_for_leaks(vm);
    if torture {
        println!("torture ok: {ARCH}, {} operations", counts::total(Event::Operation));
    } else {
        println!("demo ok: {ARCH}, {} cpus", cpu_count());
    }
}

/// Runs operations for the set time, and then on until every path has been taken.
fn work(vm: &Vm, world: &World<'_>, settings: &Settings, start: Duration, mut rng: Rng) {
    let planned = Duration::from_secs(settings.seconds.into());
    let longest = planned + Duration::from_secs(settings.patience.into());
    let is_covered = || counts::missing(vm, settings.torture).is_none();
    let mut next_progress = PROGRESS;
    loop {
        let elapsed = board::now().saturating_sub(start);
        if elapsed >= longest || elapsed >= planned && is_covered() {
            return;
        }
        if board::cpu_id() == 0 && elapsed >= next_progress {
            println!("{:5} s: {} operations", elapsed.as_secs(), counts::total(Event::Operation));
            next_progress += PROGRESS;
        }
        world.time_slice(&mut rng);
    }
}

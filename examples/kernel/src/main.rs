// SPDX-License-Identifier: MIT OR Apache-2.0

//! A small kernel that pages: all CPUs share an address space with six times more data than frames.
//!
//! [`mm`] is the memory manager, and the part to read. [`check`] is the program that runs on it,
//! and judges every result.

#![cfg_attr(target_os = "none", no_std, no_main)]

extern crate alloc;

mod check;
#[deny(unsafe_code)]
mod mm;
mod settings;

use alloc::vec::Vec;
use board::{cpu_count, println, ARCH};
use check::counts::{self, Event};
use check::{chaos, model, watchdog, workload};
use core::time::Duration;
use fastrand::Rng;
use settings::{Settings, USAGE};

board::entry!(boot);

const TICK: Duration = Duration::from_millis(5);
const PROGRESS: Duration = Duration::from_secs(10);

fn boot() {
    let settings = Settings::parse(board::args()).unwrap_or_else(|word| {
        println!("error: `{word}` is not valid; the arguments are {USAGE}");
        board::exit(2)
    });
    let Settings { torture, seconds, seed, .. } = settings;
    let (name, frames, data) =
        (if torture { "torture" } else { "demo" }, mm::frames::FRAMES, model::DATA_PAGES);
    println!("{name}: {data} pages of data in {frames} frames, {seconds} s, seed {seed}");

    let mut rng = Rng::with_seed(seed);
    mm::init();
    model::init(&mut rng);
    let seeds: Vec<u64> = (0..cpu_count()).map(|_| rng.u64(..)).collect();
    watchdog::set_limit(settings.patience);
    settings.sabotage.into_iter().for_each(chaos::sabotage);
    if torture {
        chaos::start(&mut rng);
    }
    let tick = || {
        mm::disk::interrupt();
        workload::tick();
    };
    board::with_timer(TICK, tick, || {
        let start = board::now();
        board::on_each_cpu(|cpu| work(&settings, start, &mut Rng::with_seed(seeds[cpu])));
        chaos::stop();
        counts::report(torture);
        if let Some(path) = counts::missing(torture) {
            panic!("too few {path}");
        }
        workload::wind_down();
    });
    workload::check_for_leaks();
    if torture {
        println!("torture ok: {ARCH}, {} operations", counts::total(Event::Operation));
    } else {
        println!("demo ok: {ARCH}, {} cpus", cpu_count());
    }
}

/// Runs operations for the set time, and then on until every path has been taken.
fn work(settings: &Settings, start: Duration, rng: &mut Rng) {
    let planned = Duration::from_secs(settings.seconds.into());
    let longest = planned + Duration::from_secs(settings.patience.into());
    let mut next_progress = PROGRESS;
    loop {
        let elapsed = board::now().saturating_sub(start);
        if elapsed >= longest || elapsed >= planned && counts::missing(settings.torture).is_none() {
            return;
        }
        if board::cpu_id() == 0 && elapsed >= next_progress {
            println!("{:5} s: {} operations", elapsed.as_secs(), counts::total(Event::Operation));
            next_progress += PROGRESS;
        }
        watchdog::watch(|| workload::step(rng));
    }
}

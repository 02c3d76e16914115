// SPDX-License-Identifier: MIT OR Apache-2.0

//! The start of a run, which waits until its threads really run at the same time.
//!
//! A scheduler, or the host of a virtual machine, can leave two new threads on one core for longer
//! than a run lasts. They then take turns, and a lock is never contended.

use std::hint::spin_loop;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long the threads must answer each other promptly.
const STEADY: Duration = Duration::from_millis(20);
/// A longer wait for an answer means that a thread was not running.
const PROMPT: Duration = Duration::from_micros(500);
/// A machine that is too busy for that starts after this long.
const PATIENCE: Duration = Duration::from_secs(1);

const GO: usize = usize::MAX;

pub struct Start {
    threads: usize,
    /// Whose turn it is to pass the token on.
    token: AtomicUsize,
}

impl Start {
    pub fn new(threads: usize) -> Self {
        Self { threads, token: AtomicUsize::new(0) }
    }

    /// Pins thread `id` to a core, and passes a token round until that goes steadily.
    pub fn wait(&self, id: usize) {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        if self.threads == 1 || cores.len() < self.threads {
            return;
        }
        core_affinity::set_for_current(cores[id]);
        let began = Instant::now();
        let (mut last, mut steady_since) = (began, began);
        loop {
            match self.token.load(Relaxed) {
                GO => return,
                turn if turn == id => {}
                _ => {
                    spin_loop();
                    continue;
                }
            }
            let now = Instant::now();
            if now - last > PROMPT {
                steady_since = now;
            }
            last = now;
            let ready = now - steady_since > STEADY || now - began > PATIENCE;
            self.token.store(if ready { GO } else { (id + 1) % self.threads }, Relaxed);
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the models share: the explorer, plain data, and a [`Wait`] that really blocks.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::mpsc;

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use loom::thread::{self, Thread};
use smp_mm::{Wait, WaitWord};

/// Runs `body` under every schedule, and returns its distinct results in order.
///
/// A model that checks them shows that it reaches the cases it is written for.
pub fn model<T: Ord + Send + 'static>(body: impl Fn() -> T + Send + Sync + 'static) -> Vec<T> {
    explore(None, None, body)
}

/// As [`model`], for the schedules with at most `preemptions` forced switches.
pub fn bounded_model<T: Ord + Send + 'static>(
    preemptions: usize,
    body: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    explore(Some(preemptions), None, body)
}

/// As [`model`], for the first `schedules` with no forced switch. Loads get their oldest values first.
pub fn partial_model<T: Ord + Send + 'static>(
    schedules: usize,
    body: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    explore(Some(0), Some(schedules), body)
}

fn explore<T: Ord + Send + 'static>(
    preemptions: Option<usize>,
    schedules: Option<usize>,
    body: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    let (sender, results) = mpsc::channel();
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = preemptions;
    builder.max_permutations = schedules;
    // loom looks at that limit only at a checkpoint.
    builder.checkpoint_interval = schedules.unwrap_or(builder.checkpoint_interval);
    // Building a small tree alone takes more steps than the default allows.
    builder.max_branches = 10_000;
    builder.check(move || {
        SLEEPERS.take();
        sender.send(body()).expect("the receiver outlives the model");
        // SAFETY: a model joins its threads, and its result is plain data.
        unsafe { crate::kernel::end_schedule() };
    });
    BTreeSet::from_iter(results).into_iter().collect()
}

/// Runs each of `bodies` on a thread of its own, and returns their results.
///
/// The threads share `state` through an `Rc`, which loom does not see. Its own `Arc` would order
/// them, and so hide a missing acquire or release.
pub fn race<S: 'static, T: 'static, const N: usize>(
    state: &Rc<S>,
    bodies: [fn(&S) -> T; N],
) -> [T; N] {
    // loom remembers only the last access to a word, so a thread's own load can hide its race with
    // another's. Each thread first writes this word, which makes loom try every starting order.
    let gate = Rc::new(AtomicU32::new(0));
    let mut jobs = bodies.into_iter().map(|body| {
        let (state, gate) = (Rc::clone(state), Rc::clone(&gate));
        move || {
            gate.fetch_add(1, Relaxed);
            body(&state)
        }
    });
    let first = jobs.next().expect("a race has a thread");
    let others: Vec<_> = jobs.map(thread::spawn).collect();
    let mut results = [first()].into_iter().chain(others.into_iter().map(|it| it.join().unwrap()));
    std::array::from_fn(|_| results.next().expect("each thread has a result"))
}

/// Plain data. The model fails if a write and another access are not ordered.
#[derive(Debug, Default)]
pub struct Plain(UnsafeCell<u32>);

// SAFETY: loom runs one thread at a time, and panics before an access that would be a race.
unsafe impl Sync for Plain {}

impl Plain {
    #[track_caller]
    pub fn get(&self) -> u32 {
        // SAFETY: loom has checked that no write races with this.
        self.0.with(|value| unsafe { *value })
    }

    #[track_caller]
    pub fn set(&self, new: u32) {
        // SAFETY: loom has checked that no access races with this.
        self.0.with_mut(|value| unsafe { *value = new });
    }

    #[track_caller]
    pub fn increment(&self) {
        self.set(self.get() + 1);
    }
}

std::thread_local! {
    /// All threads of a model run on one host thread, so they share this. loom does not see it.
    static SLEEPERS: RefCell<Vec<(usize, Thread)>> = RefCell::default();
}

/// Sleeps until woken, so that loom reports a lost wake-up as a deadlock.
#[derive(Debug)]
pub enum Blocking {}

impl Wait for Blocking {
    fn wait(word: WaitWord<'_>) {
        let this = thread::current();
        SLEEPERS.with_borrow_mut(|sleepers| sleepers.push((word.address(), this.clone())));
        if word.unchanged() {
            thread::park();
        }
        SLEEPERS.with_borrow_mut(|sleepers| sleepers.retain(|(_, it)| it.id() != this.id()));
    }

    fn wake(address: usize) {
        SLEEPERS.with_borrow(|sleepers| {
            sleepers.iter().filter(|(at, _)| *at == address).for_each(|(_, it)| it.unpark());
        });
    }
}

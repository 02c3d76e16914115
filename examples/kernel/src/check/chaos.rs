// SPDX-License-Identifier: MIT OR Apache-2.0

//! Trouble on purpose: the delays and failures that the kernel must survive, and the sabotage that
//! the checks must catch.

use super::counts::{self, count, Event};
use crate::mm::Error;
use board::{cpu_id, MAX_CPUS};
use core::alloc::{GlobalAlloc, Layout};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU8, Ordering::Relaxed};
use core::time::Duration;
use fastrand::Rng;

static INJECTING: AtomicBool = AtomicBool::new(false);
static SEEDS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; MAX_CPUS];
/// The [`Sabotage`] under way, or 0.
static SABOTAGE: AtomicU8 = AtomicU8::new(0);

/// A failure that a real machine has.
#[derive(Clone, Copy)]
pub enum Failure {
    /// The heap has no memory.
    Heap,
    /// The pool has no frame.
    Frame,
    /// The disk cannot read.
    Read,
    /// The disk cannot write.
    Write,
}

/// A bug, put in to show that a check can fail.
#[derive(Clone, Copy)]
pub enum Sabotage {
    /// Other CPUs are not told to flush their TLBs.
    Shootdown = 1,
    /// The disk drops what it is given, and reports success.
    WriteBack,
    /// One reference to a page is forgotten.
    Leak,
    /// The last CPU hangs with interrupts masked.
    Hang,
    /// No page is ever migrated.
    Idle,
}

/// Starts injecting delays and failures.
pub fn start(rng: &mut Rng) {
    SEEDS.iter().for_each(|seed| seed.store(rng.u32(..), Relaxed));
    INJECTING.store(true, Relaxed);
}

/// Stops injecting them.
pub fn stop() {
    INJECTING.store(false, Relaxed);
}

/// Puts the bug in.
pub fn sabotage(bug: Sabotage) {
    SABOTAGE.store(bug as u8, Relaxed);
}

/// Whether `bug` is in.
pub fn is_on(bug: Sabotage) -> bool {
    SABOTAGE.load(Relaxed) == bug as u8
}

/// Whether `bug` is in and `can` strike here, which takes it out again.
pub fn strikes_once(bug: Sabotage, can: bool) -> bool {
    can && is_on(bug) && SABOTAGE.swap(0, Relaxed) != 0
}

/// One time in `odds` while injecting, a source of further randomness.
fn one_in(odds: u32) -> Option<Rng> {
    let seed = INJECTING.load(Relaxed).then(|| SEEDS[cpu_id()].fetch_add(1, Relaxed))?;
    let mut rng = Rng::with_seed(u64::from(seed).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    (rng.u32(..odds) == 0).then_some(rng)
}

/// Now and then, stalls this CPU so that others can overtake it.
pub fn delay() {
    if let Some(mut rng) = one_in(256) {
        count(Event::Delay);
        let end = board::now() + Duration::from_micros(1 << rng.u32(..10));
        while board::now() < end {
            board::relax();
        }
    }
}

impl Failure {
    /// Its odds, its count and its error.
    fn terms(self) -> (u32, Event, Error) {
        match self {
            Self::Heap => (4, Event::HeapFailure, Error::NoMemory),
            Self::Frame => (64, Event::FrameFailure, Error::NoFrame),
            Self::Read => (32, Event::ReadFailure, Error::Io),
            Self::Write => (16, Event::WriteFailure, Error::Io),
        }
    }
}

/// Now and then, fails.
pub fn inject(failure: Failure) -> Result<(), Error> {
    let (odds, event, error) = failure.terms();
    one_in(odds).map_or(Ok(()), |_| {
        count(event);
        Err(error)
    })
}

/// Runs `call`, and gives `None` if it fails as a failure injected during it explains.
pub fn excusing<T>(call: impl FnOnce() -> Result<T, Error>) -> Option<Result<T, Error>> {
    let terms = [Failure::Heap, Failure::Read].map(Failure::terms);
    let before = terms.map(|(_, event, error)| (event, counts::on(cpu_id(), event), error));
    let result = call();
    let explains = |&(event, count, error): &(Event, usize, Error)| {
        result.as_ref().err() == Some(&error) && counts::on(cpu_id(), event) != count
    };
    (!before.iter().any(explains)).then_some(result)
}

/// The board's heap, with [`Failure::Heap`] injected.
pub struct FlakyHeap;

// SAFETY: each call goes to the board's heap, or is refused.
unsafe impl GlobalAlloc for FlakyHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        inject(Failure::Heap).map_or(ptr::null_mut(), |()| unsafe { board::Heap.alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { board::Heap.dealloc(block, layout) }
    }
}

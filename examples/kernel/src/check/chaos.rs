// SPDX-License-Identifier: MIT OR Apache-2.0

//! Trouble on purpose: the delays and failures that the kernel must survive, and the sabotage that
//! the checks must catch.

use super::counts::{self, count, Event};
use crate::mm::{Machine, Vm};
use crate::platform::Board;
use alloc::vec::Vec;
use board::{cpu_id, MAX_CPUS};
use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU8, Ordering::Relaxed};
use core::time::Duration;
use core::{iter, mem, ptr};
use fastrand::Rng;
use smp_mm::sync::IrqMutex;
use smp_mm::vm::{Error, FaultError, Machine as _, Pinned};

static INJECTING: AtomicBool = AtomicBool::new(false);
static SEEDS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; MAX_CPUS];
/// The [`Sabotage`] under way, or 0.
static SABOTAGE: AtomicU8 = AtomicU8::new(0);
/// Frames that are kept from the memory manager until the next interrupt.
static TAKEN: IrqMutex<Vec<usize>, Board> = IrqMutex::new(Vec::new());
/// A pin that lasts until then.
static PINNED: IrqMutex<Option<Pinned<Machine>>, Board> = IrqMutex::new(None);

/// A failure that a real machine has.
#[derive(Clone, Copy)]
pub enum Failure {
    /// The heap has no memory.
    Heap,
    /// Someone else takes the free frames.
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

/// Seeds the [`dice`], and starts injecting delays and failures if `torture` is set.
pub fn start(rng: &mut Rng, torture: bool) {
    SEEDS.iter().for_each(|seed| seed.store(rng.u32(..), Relaxed));
    INJECTING.store(torture, Relaxed);
}

/// Stops injecting them.
pub fn stop() {
    INJECTING.store(false, Relaxed);
}

/// Puts the bug in.
pub fn sabotage(bug: Sabotage) {
    SABOTAGE.store(bug as u8, Relaxed);
    if is_on(Sabotage::Shootdown) {
        // SAFETY: it is not, which is the point. A stale entry reaches only frames of the pool.
        unsafe { board::ipi::lose_calls() };
    }
}

/// Whether `bug` is in.
pub fn is_on(bug: Sabotage) -> bool {
    SABOTAGE.load(Relaxed) == bug as u8
}

/// Random numbers, for code that is not handed any.
pub fn dice() -> Rng {
    let seed = SEEDS[cpu_id()].fetch_add(1, Relaxed);
    Rng::with_seed(u64::from(seed).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn one_in(odds: u32) -> bool {
    INJECTING.load(Relaxed) && dice().u32(..odds) == 0
}

/// One time in `odds`, stalls this CPU so that others can overtake it.
pub fn delay(odds: u32) {
    if one_in(odds) {
        count(Event::Delay);
        let end = board::now() + Duration::from_micros(1 << dice().u32(..10));
        while board::now() < end {
            board::relax();
        }
    }
}

/// Says whether to fail this time.
pub fn inject(failure: Failure) -> bool {
    let (odds, event) = match failure {
        // The heap fails in spells, or a call that allocates often would never get through.
        Failure::Heap if board::now().subsec_millis() % 40 >= 10 => return false,
        Failure::Heap => (4, Event::HeapFailure),
        Failure::Frame => (16, Event::FrameFailure),
        Failure::Read => (32, Event::ReadFailure),
        Failure::Write => (32, Event::WriteFailure),
    };
    one_in(odds).then(|| count(event)).is_some()
}

/// Leaves `pinned` for an interrupt to drop, as a device's driver would.
pub fn drop_in_interrupt(pinned: Pinned<Machine>) {
    let _earlier = PINNED.lock().replace(pinned);
}

/// Part of the timer interrupt, which can come between any two instructions.
pub fn interrupt(vm: &Vm) {
    let pinned = PINNED.lock().take();
    drop(pinned.inspect(|_| count(Event::LateUnpin)));
    let mut frames = Vec::new();
    if inject(Failure::Frame) {
        frames.extend(iter::from_fn(|| vm.machine().allocate_frame()).take(16));
    }
    mem::swap(&mut *TAKEN.lock(), &mut frames);
    frames.into_iter().for_each(|frame| vm.machine().free_frame(frame));
    delay(4);
}

/// How a call reports a failure of the heap, and one of a read.
pub const CALLS: [Error; 2] = [Error::OutOfMemory, Error::Io];
/// How a fault does.
pub const FAULTS: [FaultError; 2] = [FaultError::OutOfMemory, FaultError::Io];

/// Runs `call`, and gives `None` if it fails with one of `errors` after that failure was injected:
/// the heap's on this CPU, or a read's on any. Nothing else excuses running out of memory.
pub fn excusing<T, E: PartialEq>(
    errors: [E; 2],
    call: impl FnOnce() -> Result<T, E>,
) -> Option<Result<T, E>> {
    let injected =
        || [counts::on(cpu_id(), Event::HeapFailure) as u64, counts::total(Event::ReadFailure)];
    let (before, result, after) = (injected(), call(), injected());
    let explains = |i: usize| result.as_ref().err() == Some(&errors[i]) && before[i] != after[i];
    (!(0..2).any(explains)).then_some(result)
}

/// The board's heap, with [`Failure::Heap`] injected.
pub struct FlakyHeap;

// SAFETY: each call goes to the board's heap, or is refused.
unsafe impl GlobalAlloc for FlakyHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        delay(256);
        if inject(Failure::Heap) {
            return ptr::null_mut();
        }
        // SAFETY: the caller's contract.
        unsafe { board::Heap.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { board::Heap.dealloc(block, layout) }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform and a kernel for the models, and `&'static` values that last for one schedule.

// Each model uses its own part of this.
#![allow(dead_code)]

use std::any::Any;
use std::cell::RefCell;
use std::sync::Mutex;

use loom::thread::{self, ThreadId};
use smp_mm::page::{FrameTable, Frames, Kernel, Page, PageHandle};
use smp_mm::{Platform, Wait, WaitWord};

use crate::support::{Blocking, Plain};

struct Cpu {
    thread: ThreadId,
    number: usize,
    sections: usize,
}

// All threads of a model run on one host thread, so they share these. loom does not see them.
std::thread_local! {
    static CPUS: RefCell<Vec<Cpu>> = RefCell::default();
    static KEPT: RefCell<Vec<*mut dyn Any>> = RefCell::default();
}

fn this_cpu<T>(with: impl FnOnce(&mut Cpu) -> T) -> T {
    let thread = thread::current().id();
    CPUS.with_borrow_mut(|cpus| {
        let index = cpus.iter().position(|cpu| cpu.thread == thread).unwrap_or_else(|| {
            cpus.push(Cpu { thread, number: cpus.len(), sections: 0 });
            cpus.len() - 1
        });
        with(&mut cpus[index])
    })
}

/// Numbers threads as they first call it, and really blocks. It refuses to sleep in a section.
///
/// The library has two per-CPU slots under loom, so a third thread shares the first one's.
#[derive(Debug)]
pub enum Loom {}

/// A section of [`Loom`].
pub struct Masked(());

impl Drop for Masked {
    fn drop(&mut self) {
        // loom has no current thread while it reports a failure.
        if !std::thread::panicking() {
            this_cpu(|cpu| cpu.sections -= 1);
        }
    }
}

impl Platform for Loom {
    type Guard = Masked;

    fn enter() -> Masked {
        this_cpu(|cpu| cpu.sections += 1);
        Masked(())
    }

    fn cpu() -> usize {
        this_cpu(|cpu| cpu.number)
    }

    fn wait(word: WaitWord<'_>) {
        assert_unmasked("sleep");
        Blocking::wait(word);
    }

    fn wake(address: usize) {
        Blocking::wake(address);
    }
}

/// Moves this thread to the CPU `number`.
pub fn set_cpu(number: usize) {
    this_cpu(|cpu| cpu.number = number);
}

/// Panics if this thread is inside a section.
#[track_caller]
pub fn assert_unmasked(what: &str) {
    assert!(this_cpu(|cpu| cpu.sections) == 0, "{what} with interrupts masked");
}

/// Keeps `value` until the model's body returns. The reference must not be used after that.
pub fn keep<T: 'static>(value: T) -> &'static T {
    let kept = Box::into_raw(Box::new(value));
    KEPT.with_borrow_mut(|all| all.push(kept));
    // SAFETY: only `end_schedule` frees it, when the model has finished with it.
    unsafe { &*kept }
}

/// Drops what [`keep`] holds, newest first, and forgets the CPUs.
///
/// # Safety
///
/// The schedule's threads have ended, and no reference from `keep` is used again.
pub unsafe fn end_schedule() {
    while let Some(kept) = KEPT.with_borrow_mut(Vec::pop) {
        // SAFETY: it comes from `Box::into_raw`, and the caller's contract.
        drop(unsafe { Box::from_raw(kept) });
    }
    CPUS.take();
}

pub type Handle = PageHandle<LoomKernel>;
pub type Table = FrameTable<LoomKernel>;

/// Records each release, and overwrites the frame, so that any later or unordered use is a race.
#[derive(Debug)]
pub struct LoomKernel {
    contents: Vec<Plain>,
    released: Mutex<Vec<usize>>,
}

impl LoomKernel {
    /// A table of `frames` free frames, numbered from 0, for this schedule.
    pub fn table(frames: usize) -> &'static Table {
        let pages = keep(Vec::from_iter((0..frames).map(|_| Page::default())));
        let contents = (0..frames).map(|_| Plain::default()).collect();
        keep(FrameTable::new(Self { contents, released: Mutex::default() }, 0, pages))
    }

    /// The memory of frame `pfn`. A release sets it to 0.
    pub fn contents(&self, pfn: usize) -> &Plain {
        &self.contents[pfn]
    }

    /// The first frame of each page released so far, in ascending order.
    pub fn released(&self) -> Vec<usize> {
        let mut released = self.released.lock().unwrap().clone();
        released.sort_unstable();
        released
    }
}

impl Kernel for LoomKernel {
    type Platform = Loom;
    type PageData = Plain;

    fn release(&self, frames: Frames) {
        assert_unmasked("a release");
        self.contents[frames.pfn()..][..frames.count()].iter().for_each(|frame| frame.set(0));
        self.released.lock().unwrap().push(frames.pfn());
    }
}

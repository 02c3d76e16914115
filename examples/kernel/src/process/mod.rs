// SPDX-License-Identifier: MIT OR Apache-2.0

//! User-mode processes on [`mm`], with Linux's system calls.
//!
//! The kernel is never preempted, and has one stack for each CPU. A thread that must wait for another
//! is put aside between two of its own instructions, so all that it has is its registers.

#![forbid(unsafe_code)]

mod calls;
mod family;
mod files;
mod load;
mod scheduler;
mod settings;
mod thread;

pub use settings::{Settings, USAGE};

use crate::mm::{self, Disk, File, Request, Space, Vm};
use alloc::{format, string::String};
use board::{cpu_count, println, ARCH};
use family::Life;
use files::Descriptors;
use smp_mm::vm::{self, PAGE_SIZE};
use thread::Thread;

/// What a program's threads share. The last of them drops it.
struct Process {
    vm: &'static Vm,
    space: Space,
    descriptors: Descriptors,
    /// The last field, so that the memory is free by the time that the parent hears of the end.
    life: Life,
}

/// Runs the runner's program, and ends the machine if that fails.
pub fn run(settings: &Settings<'_>) {
    let vm = start(settings).unwrap_or_else(|problem| {
        println!("error: {problem}");
        board::exit(2)
    });
    scheduler::run();
    let end = family::first_end().expect("the scheduler has waited for it");
    if let Some(signal) = end.status.signal() {
        println!("the program was killed by signal {signal}");
    }
    if end.status.code() != 0 {
        board::exit(end.status.code());
    }
    if settings.demo {
        let usage = vm.usage();
        println!("{:8} page faults", end.faults);
        println!("{:8} pages copied on write", usage.copies);
        println!("{:8} pages swapped out", usage.swap_writes);
        println!("{:8} pages swapped in", usage.swap_reads);
        println!("{:8} TLB flushes", usage.flushes);
        println!("demo ok: {ARCH}, {} cpus", cpu_count());
    }
}

/// Starts virtual memory, and makes the first thread ready.
fn start(settings: &Settings<'_>) -> Result<&'static Vm, String> {
    let image = board::user::program().ok_or("there is no program: name one in SMP_MM_PROGRAM")?;
    // The heap keeps an eighth of the memory, for descriptors, mappings and the files' disks.
    let pages = board::user::memory().saturating_sub(2 * image.len()) / PAGE_SIZE / 8 * 7;
    let frames = settings.frames.unwrap_or(pages.saturating_sub(settings.swap).max(1));
    if frames.saturating_add(settings.swap) > pages {
        return Err(format!("the machine has {pages} pages for frames and swap together"));
    }
    let failed = |error: vm::Error| format!("cannot start with {frames} frames: {error}");
    let vm = mm::start(&board::Heap, frames).map_err(failed)?;
    if settings.swap != 0 {
        let disk = Disk::new(alloc::vec![0; settings.swap * PAGE_SIZE], Request::serve);
        disk.and_then(|disk| vm.add_swap(disk, settings.swap)).map_err(failed)?;
    }
    if settings.demo {
        let kib = |pages: usize| pages * PAGE_SIZE / 1024;
        println!("demo: {} KiB of memory, {} KiB of swap", kib(frames), kib(settings.swap));
    }

    let disk = Disk::new(image.clone(), Request::serve).map_err(failed)?;
    let file = vm.new_file(disk, image.len() as u64).map_err(failed)?.read_only();
    let space = vm.new_space(board::space::USER).map_err(failed)?;
    let context = load::load(&space, &file, &image, &settings.args)
        .map_err(|problem| format!("cannot load the program: {problem}"))?;
    let life = Life::new().expect("there are ids left");
    let process = Process { vm, space, descriptors: Descriptors::console(), life };
    let thread = Thread::first_of(process, context).expect("the heap has room");
    scheduler::add(thread);
    Ok(vm)
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counts of what each CPU has done, and the report on them.

use crate::mm::Vm;
use alloc::{format, string::String};
use board::{cpu_count, cpu_id, println, MAX_CPUS};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use smp_mm::vm::FaultError;

/// A CPU runs on until it has counted this many of each event that it must.
const FLOOR: usize = 5;

/// Who must count an event for a run to pass.
#[derive(Clone, Copy, PartialEq)]
enum Duty {
    EveryCpu,
    SomeCpu,
    /// Some CPU, where failures are injected.
    Torture,
}

macro_rules! events {
    ($($event:ident, $duty:ident, $label:literal;)*) => {
        /// Something worth counting.
        #[derive(Clone, Copy)]
        pub enum Event {
            $(#[doc = $label] $event,)*
        }

        const EVENTS: &[(Event, Duty, &str)] = &[$((Event::$event, Duty::$duty, $label)),*];
    };
}

events! {
    Operation, EveryCpu, "operations";
    Checked, EveryCpu, "values checked";
    Fault, EveryCpu, "page faults";
    Unmapped, SomeCpu, "  refused as unmapped";
    ReadOnly, SomeCpu, "  refused as read-only";
    PastEnd, SomeCpu, "  refused as past the end";
    FileRead, SomeCpu, "    read from the file";
    SwapIn, SomeCpu, "    read from swap";
    WriteBack, SomeCpu, "write-backs to the file";
    SwapOut, SomeCpu, "write-backs to swap";
    LateRead, SomeCpu, "reads ended in an interrupt";
    LateWrite, SomeCpu, "writes ended in an interrupt";
    Migration, EveryCpu, "migrations";
    Map, EveryCpu, "maps";
    Unmap, EveryCpu, "unmaps";
    Protect, EveryCpu, "protects";
    Advice, SomeCpu, "calls with advice";
    Remap, SomeCpu, "moves by mremap";
    Fork, SomeCpu, "forks";
    PinnedFork, SomeCpu, "  with a pinned page";
    Pin, EveryCpu, "pins";
    LateUnpin, SomeCpu, "  ended in an interrupt";
    Truncation, SomeCpu, "truncations";
    Sync, SomeCpu, "syncs";
    SyncFailure, Torture, "syncs that report a failure";
    Delay, Torture, "injected delays";
    HeapFailure, Torture, "injected heap failures";
    FrameFailure, Torture, "injected frame failures";
    ReadFailure, Torture, "injected read errors";
    WriteFailure, Torture, "injected write errors";
}

impl Event {
    /// For an access that has rightly ended in `error`.
    pub fn refusal(error: FaultError) -> Self {
        match error {
            FaultError::Unmapped => Self::Unmapped,
            FaultError::PastEnd => Self::PastEnd,
            _ => Self::ReadOnly,
        }
    }
}

#[repr(align(128))]
struct Counts([AtomicUsize; EVENTS.len()]);

static COUNTS: [Counts; MAX_CPUS] =
    [const { Counts([const { AtomicUsize::new(0) }; EVENTS.len()]) }; MAX_CPUS];

/// Counts `event` once on this CPU.
pub fn count(event: Event) {
    COUNTS[cpu_id()].0[event as usize].fetch_add(1, Relaxed);
}

/// How often `cpu` has counted `event`.
pub fn on(cpu: usize, event: Event) -> usize {
    COUNTS[cpu].0[event as usize].load(Relaxed)
}

/// How often all CPUs have counted `event`.
pub fn total(event: Event) -> u64 {
    (0..cpu_count()).map(|cpu| on(cpu, event) as u64).sum()
}

/// What `vm` has counted itself.
fn usage(vm: &Vm) -> [(&'static str, usize); 2] {
    let usage = vm.usage();
    [("copies on write", usage.copies), ("TLB shootdowns", usage.flushes)]
}

/// A path that has not run as often as it must, if there is one.
pub fn missing(vm: &Vm, torture: bool) -> Option<&'static str> {
    let short = EVENTS.iter().find(|&&(event, duty, _)| match duty {
        Duty::EveryCpu => (0..cpu_count()).any(|cpu| on(cpu, event) < FLOOR),
        Duty::Torture if !torture => false,
        Duty::SomeCpu | Duty::Torture => total(event) < FLOOR as u64,
    });
    let own = usage(vm).into_iter().find(|&(_, count)| count < FLOOR).map(|(label, _)| label);
    short.map(|(.., label)| label.trim_start()).or(own)
}

/// Prints every count.
pub fn report(vm: &Vm, torture: bool) {
    let columns = |cell: &dyn Fn(usize) -> String| -> String {
        (0..cpu_count()).map(|cpu| format!(" {:>8}", cell(cpu))).collect()
    };
    println!("{:28}{:>10}{}", "", "total", columns(&|cpu| format!("cpu {cpu}")));
    for &(event, duty, label) in EVENTS {
        if torture || duty != Duty::Torture {
            let each = columns(&|cpu| format!("{}", on(cpu, event)));
            println!("{label:28}{:10}{each}", total(event));
        }
    }
    usage(vm).into_iter().for_each(|(label, count)| println!("{label:28}{count:10}"));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counts of what each CPU has done, and the report on them.

use crate::mm::SPACE;
use alloc::{format, string::String};
use board::{cpu_count, cpu_id, println, MAX_CPUS};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A CPU runs on until it has counted this many of each event that it must.
const FLOOR: usize = 5;

/// Who must count an event for a run to pass.
#[derive(Clone, Copy, PartialEq)]
enum Duty {
    EveryCpu,
    SomeCpu,
    /// Some CPU, where failures are injected.
    Torture,
    /// Nobody: it takes a race.
    Chance,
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
    VmaLock, EveryCpu, "  VMA read locks (VmRefcnt)";
    CacheHit, EveryCpu, "  cache hits (PageRef)";
    LruAdd, EveryCpu, "  LRU adds (smp_list)";
    FileRead, SomeCpu, "    read from the file";
    SwapIn, SomeCpu, "    read from swap";
    ZeroFill, SomeCpu, "    filled with zeros";
    RetryAfterReclaim, SomeCpu, "  retries after reclaim";
    RetryAfterRace, Chance, "  retries after a race";
    Unmapped, SomeCpu, "  refused as unmapped";
    ReadOnly, SomeCpu, "  refused as read-only";
    ReclaimUnmap, EveryCpu, "pages unmapped by reclaim";
    ReclaimFlush, EveryCpu, "  batches, one flush each";
    Eviction, EveryCpu, "evictions";
    Release, EveryCpu, "frames released";
    WriteBack, SomeCpu, "write-backs to the file";
    SwapOut, SomeCpu, "write-backs to swap";
    Migration, EveryCpu, "migrations";
    Map, EveryCpu, "maps";
    Unmap, EveryCpu, "unmaps";
    Protect, EveryCpu, "protects";
    Sync, SomeCpu, "syncs";
    SyncFailure, Torture, "syncs that report a failure";
    Shootdown, EveryCpu, "TLB shootdowns";
    Barrier, Chance, "barriers on all CPUs";
    InterruptLookup, SomeCpu, "cache hits in an interrupt";
    Delay, Torture, "injected delays";
    HeapFailure, Torture, "injected heap failures";
    FrameFailure, Torture, "injected frame failures";
    ReadFailure, Torture, "injected read errors";
    WriteFailure, Torture, "injected write errors";
}

#[repr(align(128))]
struct Counts([AtomicUsize; EVENTS.len()]);

static COUNTS: [Counts; MAX_CPUS] =
    [const { Counts([const { AtomicUsize::new(0) }; EVENTS.len()]) }; MAX_CPUS];

/// Counts `event` once on this CPU.
pub fn count(event: Event) {
    add(event, 1);
}

/// Runs `reclaim`, and counts the frames that this CPU releases meanwhile as evictions.
pub fn evicting<T>(reclaim: impl FnOnce() -> T) -> T {
    let before = on(cpu_id(), Event::Release);
    let result = reclaim();
    add(Event::Eviction, on(cpu_id(), Event::Release).wrapping_sub(before));
    result
}

fn add(event: Event, times: usize) {
    COUNTS[cpu_id()].0[event as usize].fetch_add(times, Relaxed);
}

/// How often `cpu` has counted `event`.
pub fn on(cpu: usize, event: Event) -> usize {
    COUNTS[cpu].0[event as usize].load(Relaxed)
}

/// How often all CPUs have counted `event`.
pub fn total(event: Event) -> u64 {
    (0..cpu_count()).map(|cpu| on(cpu, event) as u64).sum()
}

/// A path that has not run as often as it must, if there is one.
pub fn missing(torture: bool) -> Option<&'static str> {
    let short = EVENTS.iter().find(|&&(event, duty, _)| match duty {
        Duty::EveryCpu => (0..cpu_count()).any(|cpu| on(cpu, event) < FLOOR),
        Duty::Torture if !torture => false,
        Duty::SomeCpu | Duty::Torture => total(event) < FLOOR as u64,
        Duty::Chance => false,
    });
    let stats = SPACE.stats();
    let fast = (stats.fast_hits < FLOOR).then_some("VMA lookups on the fast path");
    let slow = (stats.fallbacks < FLOOR).then_some("VMA lookups on the slow path");
    short.map(|(.., label)| label.trim_start()).or(fast).or(slow)
}

/// Prints every count.
pub fn report(torture: bool) {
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
    let stats = SPACE.stats();
    let (fast, slow) = (stats.fast_hits as u64, stats.fallbacks as u64);
    let share = 100 * fast / (fast + slow).max(1);
    println!("VMA lookups: {share}% on the fast path; {slow} met a writer or found no VMA");
}

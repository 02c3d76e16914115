// SPDX-License-Identifier: MIT OR Apache-2.0

//! One thread that plays each CPU in turn, and the log of their atomic accesses.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use smp_mm::Platform;

pub const CPUS: usize = 64;

/// How many operations of each CPU are recorded.
pub const OPERATIONS: usize = 62;

const LINE: usize = 64;

/// What has happened to one cache line.
#[derive(Default)]
struct Line {
    /// One bit for each CPU that has read or written it.
    cpus: u64,
    writes: usize,
}

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static LINES: RefCell<HashMap<usize, Line>> = RefCell::default();
}

pub enum Simulated {}

impl Platform for Simulated {
    type Guard = ();

    fn enter() {}

    fn cpu() -> usize {
        CPU.get()
    }
}

#[no_mangle]
fn smp_mm_trace(address: usize, size: usize, write: bool) {
    LINES.with_borrow_mut(|lines| {
        for number in address / LINE..=(address + size - 1) / LINE {
            let line = lines.entry(number).or_default();
            line.cpus |= 1 << CPU.get();
            line.writes += usize::from(write);
        }
    });
}

/// Calls `operation(cpu, n)` for each `n` below [`OPERATIONS`] on every CPU, and returns the mean
/// number of writes to lines that another CPU touches too.
///
/// A round with `n == OPERATIONS` goes first and is not counted: a CPU's first use of a structure
/// tells the others that its slot is taken.
pub fn shared_writes(name: &str, mut operation: impl FnMut(usize, usize)) -> f64 {
    let mut round = |n| {
        for cpu in 0..CPUS {
            CPU.set(cpu);
            operation(cpu, n);
        }
    };
    round(OPERATIONS);
    LINES.take();
    (0..OPERATIONS).for_each(round);
    let lines = LINES.take();
    let writes = |least_cpus: u32| {
        let lines = lines.values().filter(|line| line.cpus.count_ones() >= least_cpus);
        lines.map(|line| line.writes).sum::<usize>() as f64 / (CPUS * OPERATIONS) as f64
    };
    let (all, shared) = (writes(1), writes(2));
    assert!(all >= 1.0, "{name}: the writes are not recorded");
    println!("{name}: {shared:.2} shared writes of {all:.2} a call (a count, not a timing)");
    shared
}

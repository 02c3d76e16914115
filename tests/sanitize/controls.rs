// SPDX-License-Identifier: MIT OR Apache-2.0

//! Faults that the sanitizers must catch. The argument names one.
//!
//! Each is undefined or a leak on purpose, so only `cargo xtask test sanitize` runs this.

#[path = "../owned_list/churn.rs"]
mod churn;

use std::hint::black_box;
use std::pin::Pin;
use std::process::ExitCode;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::sync::Arc;
use std::time::Duration;
use std::{ptr, thread};

use churn::{churn, Node, Nodes, Restless};
use smp_mm::intrusive::List;

/// Publishes a word with no release, and reads it with no acquire.
fn race() {
    let (mut word, slot) = (0_u64, AtomicPtr::<u64>::default());
    thread::scope(|scope| {
        scope.spawn(|| {
            while slot.load(Relaxed).is_null() {
                thread::yield_now();
            }
            // SAFETY: none: this is the fault.
            black_box(unsafe { slot.load(Relaxed).read() });
        });
        *black_box(&mut word) = 1;
        slot.store(black_box(&raw mut word), Relaxed);
    });
}

fn use_after_free() {
    let word = Box::new(1_u64);
    let stale = black_box(ptr::from_ref(&*word));
    drop(word);
    // SAFETY: none: this is the fault.
    black_box(unsafe { stale.read() });
}

/// The owning list's stress on the borrowing list, which is the same code with no protection.
fn free_neighbours() {
    static LIST: List<'static, Nodes, Restless> = List::new();
    let list = Pin::static_ref(&LIST);
    // SAFETY: none: the item is freed before the list, which is the fault.
    let push = |node| list.push_front(unsafe { &*Arc::into_raw(node) }).unwrap();
    // SAFETY: this takes back the count that `push` left.
    let remove = |node: &Node| list.remove(node).map(|()| unsafe { Arc::from_raw(node) }).unwrap();
    churn(Duration::from_secs(120), push, remove);
}

/// It leaks many blocks, since a stale pointer on the stack can hide one.
fn leak() {
    for word in 0..100_u64 {
        black_box(Box::leak(Box::new(word)));
    }
}

fn main() -> ExitCode {
    match std::env::args().nth(1).as_deref() {
        Some("race") => race(),
        Some("use-after-free") => use_after_free(),
        Some("free-neighbours") => free_neighbours(),
        Some("leak") => leak(),
        _ => {
            eprintln!("error: expected race, use-after-free, free-neighbours or leak");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

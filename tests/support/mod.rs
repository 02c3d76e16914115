// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the host tests of the upper layers share: a checking platform, heap and kernel.

// Each test crate uses its own part of this.
#![allow(dead_code, unused_imports)]

mod checks;
mod heap;
mod memory;
mod platform;

pub use checks::{assert_aborts, assert_panics, for_seeds};
pub use heap::Heap;
pub use memory::{Handle, Memory, TestKernel};
pub use platform::{assert_unmasked, is_masked, set_cpu, Checked};

/// Keeps `value` for the rest of the process, where a leak checker can still reach it.
pub fn keep<T: Sync>(value: T) -> &'static T {
    keep_boxed(Box::new(value))
}

/// As [`keep`], for a value that is on the heap already.
pub fn keep_boxed<T: Sync + ?Sized>(value: Box<T>) -> &'static T {
    static KEPT: std::sync::Mutex<Vec<Box<dyn Send>>> = std::sync::Mutex::new(Vec::new());
    let kept: &'static T = Box::leak(value);
    KEPT.lock().unwrap().push(Box::new(kept));
    kept
}

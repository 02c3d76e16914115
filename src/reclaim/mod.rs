// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim: freeing frames from the cold end of an LRU, through their caches and the kernel's hooks.
//!
//! `run` and `adaptive` decide where the next pages come from, `steps` takes them through the hooks,
//! and `allocate` is the loop around both.

#![forbid(unsafe_code)]

mod adaptive;
mod allocate;
mod hooks;
mod report;
mod run;
mod steps;

pub use allocate::AllocateError;
pub use hooks::ReclaimHooks;
pub use report::ReclaimReport;

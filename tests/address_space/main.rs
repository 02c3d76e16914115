// SPDX-License-Identifier: MIT OR Apache-2.0

//! Host tests of the address space.

#[path = "../support/mod.rs"]
mod support;

mod convoy;
mod failures;
mod faults;
mod fixture;
mod limit;
#[cfg(target_os = "linux")]
mod linux;
mod locking;
mod memory;
mod merging;
mod misuse;
mod model;
mod operations;
mod panics;
mod platform;
mod resizing;
mod teardown;

// SPDX-License-Identifier: MIT OR Apache-2.0

//! RCU domains of both kinds, alone and under caches and address spaces.

#[path = "../support/mod.rs"]
mod support;

mod fixture;

mod barriers;
mod grace;
#[cfg(target_os = "linux")]
mod host;
mod memory;
mod panics;
mod stress;

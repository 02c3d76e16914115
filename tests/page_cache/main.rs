// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page cache, its reclaim and its RCU, on a platform that checks what runs masked.

#[path = "../support/mod.rs"]
mod support;

mod fixture;
mod hooks;

mod allocate;
mod aside;
mod dirty;
mod exhaustion;
mod file;
mod fill;
mod freeze;
mod hostile;
mod model;
mod reclaim;
mod stress;
mod tree;
mod truncate;
mod writes;

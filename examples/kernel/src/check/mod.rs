// SPDX-License-Identifier: MIT OR Apache-2.0

//! The program that runs on the memory manager, and all that judges it.

pub mod chaos;
pub mod counts;
pub mod model;
pub mod syncs;
pub mod watchdog;
pub mod workload;

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `vm` layer on the simulated machine.

#![cfg(not(any(smp_mm_loom, smp_mm_trace)))]

mod bounds;
mod calls;
mod failures;
mod files;
mod fixture;
mod hardware;
mod kernel;
mod pins;
mod races;
mod residence;
mod tree;
mod workload;

// For the source that `tree` builds.
use smp_mm::{sync, Platform};

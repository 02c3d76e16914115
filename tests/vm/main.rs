// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `vm` layer on the simulated machine.

#![cfg(not(any(smp_mm_loom, smp_mm_trace)))]

mod calls;
mod failures;
mod fixture;
mod hardware;
mod pins;
mod races;
mod stress;

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The primitives of smp-mm inside Linux. `harness.c` runs these functions on kernel threads.

#[rustfmt::skip]
mod smp_mm;

mod lists;
mod pages;
mod vmas;

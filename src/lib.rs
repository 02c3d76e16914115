// SPDX-License-Identifier: MIT OR Apache-2.0

//! The concurrent core of a kernel's memory manager.

#![no_std]

#[cfg(feature = "std")]
extern crate std;

#[path = "../arch/mod.rs"]
pub mod arch;
#[cfg(not(smp_mm_loom))]
mod layout;
mod platform;
mod primitives;
pub mod sync;

pub use platform::*;
pub use primitives::*;

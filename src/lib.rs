// SPDX-License-Identifier: MIT OR Apache-2.0

//! The concurrent core of a kernel's memory manager.

#![no_std]

#[cfg(feature = "std")]
extern crate std;

pub mod address_space;
#[path = "../arch/mod.rs"]
pub mod arch;
pub mod intrusive;
#[cfg(not(smp_mm_loom))]
mod layout;
pub mod lru;
pub mod page;
pub mod page_cache;
mod platform;
mod primitives;
pub mod sync;
#[cfg(smp_mm_trace)]
mod trace;

pub use address_space::AddressSpace;
pub use platform::*;
pub use primitives::*;

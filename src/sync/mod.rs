// SPDX-License-Identifier: MIT OR Apache-2.0

//! Locks.

#[cfg(not(smp_mm_loom))]
mod vm_lock;

#[cfg(not(smp_mm_loom))]
pub use vm_lock::{RawVmLock, VmLock};

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Locks and RCU.
//!
//! | type | for | from an interrupt |
//! |---|---|---|
//! | [`IrqMutex`] | short sections | yes |
//! | [`TwoModeLock`] | many shared holders that must not share a cache line | if every holder masks interrupts |
//! | [`VmLock`] | data behind four bytes | the `try_` calls |
//! | [`Rcu`] | freeing what lockless readers may still see | [`Rcu::read`] |

mod mutex;
mod per_cpu;
mod rcu;
mod two_mode;
#[cfg(not(smp_mm_loom))]
mod vm_lock;

pub use mutex::{IrqMutex, IrqMutexGuard};
pub use rcu::{Rcu, RcuGuard, RcuHead};
pub use two_mode::{RawTwoModeLock, TwoModeLock};
#[cfg(not(smp_mm_loom))]
pub use vm_lock::{RawVmLock, VmLock};

pub(crate) use crate::platform::{slot_of, SLOTS};
pub(crate) use mutex::{SpinGuard, SpinLock};
pub(crate) use per_cpu::{array_of, Line, PerCpu};
pub(crate) use rcu::{NoMemory, Retired, Waiting};
pub(crate) use two_mode::{ExclusiveHold, SeatedHold, SharedHold};

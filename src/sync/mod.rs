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
mod retired;
mod two_mode;
#[cfg(not(smp_mm_loom))]
mod vm_lock;

pub use mutex::{IrqMutex, IrqMutexGuard};
pub use rcu::{Rcu, RcuGuard};
pub use retired::RcuHead;
pub use two_mode::{RawTwoModeLock, TwoModeLock};
#[cfg(not(smp_mm_loom))]
pub use vm_lock::{RawVmLock, VmLock};

pub(crate) use mutex::{SpinGuard, SpinLock};
pub(crate) use per_cpu::{array_of, slot_of, Line, PerCpu, SLOTS};
pub(crate) use rcu::Waiting;
pub(crate) use retired::{NoMemory, Retired};
pub(crate) use two_mode::{ExclusiveHold, SharedHold};

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the kernel says about its own data.

#![forbid(unsafe_code)]

use super::Error;

/// The kernel's data for one VMA, and how it splits and merges.
///
/// The data describes the VMA from its start (a file and an offset, say) and holds no length: the
/// lower part of a split keeps it unchanged.
///
/// These hooks, and the data's `Drop`, run under the space's write lock with interrupts as the
/// caller had them. They may allocate and sleep, but must not wait for the same space. If one
/// panics, the map stays valid, with the operation partly done.
pub trait Mapping: Sized {
    /// The data for the part of this VMA that starts `offset` bytes in. It is dropped unused if
    /// the operation fails later.
    ///
    /// # Errors
    ///
    /// Any, such as [`Error::NoMemory`] or [`Error::Refused`]. The operation returns it.
    fn split(&self, offset: usize) -> Result<Self, Error>;

    /// Whether this VMA, of `len` bytes, and the one that directly follows it can be one. By
    /// default, never.
    ///
    /// It is first asked while faults may be using the two. A yes counts only if it is repeated with
    /// both locked.
    fn can_merge(&self, len: usize, next: &Self) -> bool {
        let _ = (len, next);
        false
    }

    /// Takes over from `next`, whose range this VMA has absorbed. The default drops it.
    fn merge(&mut self, next: Self) {
        drop(next);
    }
}

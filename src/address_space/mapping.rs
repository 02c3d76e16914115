// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the kernel says about its own data.

#![forbid(unsafe_code)]

use core::ops::Range;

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

    /// How many bytes to keep free below this VMA, as a stack does. By default, none.
    ///
    /// `below` is `None` when another mapping is placed or grows up towards this one; only a mapping
    /// at a given address may enter the gap. When this VMA itself grows down, `below` is the next
    /// one down. Linux then waives the gap if that one is a stack too, or has no access.
    ///
    /// It may be asked under the read lock, and while faults use the VMAs.
    #[doc(alias = "stack_guard_gap", alias = "vm_start_gap")]
    fn guard_gap(&self, below: Option<&Self>) -> usize {
        let _ = below;
        0
    }

    /// Disposes of a VMA that is still mapped at `range` when its space is dropped, or when the
    /// [`fork`](super::WriteGuard::fork) that made it fails. The default drops it.
    #[doc(alias = "exit_mmap")]
    fn abandon(self, range: Range<usize>) {
        let _ = range;
    }
}

/// The hooks of [`Mapping`], for the calls that do not ask `T` to implement it. A space learns them
/// with its first VMA.
pub(super) struct Hooks<T> {
    pub(super) guard_gap: fn(&T, Option<&T>) -> usize,
    pub(super) abandon: fn(T, Range<usize>),
}

impl<T> Hooks<T> {
    pub(super) const UNKNOWN: Self = Self { guard_gap: |_, _| 0, abandon: |_, _| () };
}

impl<T: Mapping> Hooks<T> {
    pub(super) const KNOWN: Self = Self { guard_gap: T::guard_gap, abandon: T::abandon };
}

impl<T> Clone for Hooks<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Hooks<T> {}

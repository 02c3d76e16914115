// SPDX-License-Identifier: MIT OR Apache-2.0

//! Why a call failed.

#![forbid(unsafe_code)]

use core::fmt;

use crate::sync::NoMemory;
use crate::Aborted;

/// Why a call on an address space failed. The map is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The range has no bytes.
    Empty,
    /// An address or length is not a multiple of the page size, or an alignment is not a power of
    /// two.
    Misaligned,
    /// The range runs past the highest address.
    Wrapping,
    /// The range is not within the space's bounds.
    OutOfBounds,
    /// Part of the range is already mapped, or is in a guard gap.
    Overlap,
    /// The address, or part of the range, is not mapped.
    Unmapped,
    /// No free range is long enough.
    NoSpace,
    /// The space would have more VMAs than its limit.
    TooManyVmas,
    /// An allocation failed.
    NoMemory,
    /// A hook of the kernel's forbids the change.
    Refused,
    /// The abort condition ended a wait.
    Aborted,
    /// A call that never waits would have had to.
    WouldBlock,
    /// A lock has as many readers as it can count.
    TooManyReaders,
}

/// A refused [`place`](super::WriteGuard::place), which hands the data back.
#[non_exhaustive]
pub struct MapError<T> {
    /// Why.
    pub error: Error,
    /// The caller's data, as it was.
    pub data: T,
}

impl<T> From<MapError<T>> for Error {
    fn from(refused: MapError<T>) -> Self {
        refused.error
    }
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl From<Aborted> for Error {
    fn from(_: Aborted) -> Self {
        Self::Aborted
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "the range is empty",
            Self::Misaligned => "the range is not aligned",
            Self::Wrapping => "the range wraps around",
            Self::OutOfBounds => "the range is outside the address space",
            Self::Overlap => "the range overlaps a mapping",
            Self::Unmapped => "the address is not mapped",
            Self::NoSpace => "no free range is long enough",
            Self::TooManyVmas => "the address space has too many VMAs",
            Self::NoMemory => return NoMemory.fmt(f),
            Self::Refused => "the mapping refuses the change",
            Self::Aborted => return Aborted.fmt(f),
            Self::WouldBlock => "the call would have to wait",
            Self::TooManyReaders => "the lock has too many readers",
        })
    }
}

impl core::error::Error for Error {}

impl<T> fmt::Debug for MapError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MapError").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for MapError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> core::error::Error for MapError<T> {}

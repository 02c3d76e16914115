// SPDX-License-Identifier: MIT OR Apache-2.0

//! Why a call or an access failed.

#![forbid(unsafe_code)]

use core::fmt;

use crate::address_space;
use crate::page_cache::{AllocateError, CacheError};
use crate::sync::NoMemory;

/// Why a call was refused. Unless the call says otherwise, nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// `EPERM`: the address is below those that a program may map.
    NotPermitted,
    /// `EINTR`: the abort condition ended a wait.
    Interrupted,
    /// `EIO`: a disk failed.
    Io,
    /// `EBADF`: the file is not open for writing.
    BadFile,
    /// `ENOMEM`: no frame can be freed, or the heap is exhausted.
    OutOfMemory,
    /// `ENOMEM`: part of the range is not mapped.
    Unmapped,
    /// `ENOMEM`: the addresses are taken or out of bounds, or the space has too many mappings.
    NoRoom,
    /// `EACCES`: the file is not open for that access.
    Denied,
    /// `EFAULT`: a buffer cannot be accessed, or a range is not one mapping.
    BadAddress,
    /// `EBUSY`: it is in use, perhaps only for a moment.
    Busy,
    /// `EEXIST`: something is there already.
    Exists,
    /// `EINVAL`: an argument makes no sense.
    Invalid,
    /// `EFBIG`: the file would be too long.
    TooBig,
    /// `ENOSPC`: a disk is full.
    DiskFull,
    /// `EOVERFLOW`: a mapping would pass the highest offset.
    Overflow,
}

impl Error {
    /// Linux's number for the error, which is positive.
    pub const fn errno(self) -> i32 {
        self.describe().0
    }

    const fn describe(self) -> (i32, &'static str) {
        match self {
            Self::NotPermitted => (1, "the address is too low"),
            Self::Interrupted => (4, "the wait was aborted"),
            Self::Io => (5, "a disk failed"),
            Self::BadFile => (9, "the file is not open for writing"),
            Self::OutOfMemory => (12, "out of memory"),
            Self::Unmapped => (12, "part of the range is not mapped"),
            Self::NoRoom => (12, "the address space has no room"),
            Self::Denied => (13, "the file is not open for that access"),
            Self::BadAddress => (14, "bad address"),
            Self::Busy => (16, "it is in use"),
            Self::Exists => (17, "something is there already"),
            Self::Invalid => (22, "invalid argument"),
            Self::TooBig => (27, "the file would be too long"),
            Self::DiskFull => (28, "the disk is full"),
            Self::Overflow => (75, "the offset overflows"),
        }
    }
}

/// Why an access to a program's memory cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultError {
    /// Nothing is mapped at the address.
    Unmapped,
    /// The mapping forbids the access.
    Denied,
    /// The page is past the end of its file.
    PastEnd,
    /// The page could not be read, or its file refused the write.
    Io,
    /// No frame can be freed, or the heap is exhausted.
    OutOfMemory,
    /// The abort condition ended a wait.
    Aborted,
}

impl FaultError {
    /// The signal that Linux sends: `SIGSEGV`, `SIGBUS`, or `SIGKILL` when memory is out. It is 0
    /// for an aborted fault.
    pub const fn signal(self) -> i32 {
        match self {
            Self::Unmapped | Self::Denied => 11,
            Self::PastEnd | Self::Io => 7,
            Self::OutOfMemory => 9,
            Self::Aborted => 0,
        }
    }

    /// Linux's number for a system call that fails on such a buffer.
    pub const fn errno(self) -> i32 {
        self.in_buffer().errno()
    }

    const fn in_buffer(self) -> Error {
        match self {
            Self::Unmapped | Self::Denied | Self::PastEnd | Self::Io => Error::BadAddress,
            Self::OutOfMemory => Error::OutOfMemory,
            Self::Aborted => Error::Interrupted,
        }
    }

    /// For a fault whose page could not be had.
    pub(super) fn of(error: Error) -> Self {
        match error {
            Error::OutOfMemory => Self::OutOfMemory,
            Error::Interrupted => Self::Aborted,
            _ => Self::Io,
        }
    }
}

impl From<FaultError> for Error {
    fn from(error: FaultError) -> Self {
        error.in_buffer()
    }
}

/// Keeps the lower layers' errors out of the public conversions.
pub(super) trait Lower {
    fn raise(self) -> Error;
}

impl Lower for NoMemory {
    fn raise(self) -> Error {
        Error::OutOfMemory
    }
}

impl Lower for AllocateError {
    fn raise(self) -> Error {
        match self {
            Self::Aborted => Error::Interrupted,
            Self::OutOfMemory | Self::WouldBlock => Error::OutOfMemory,
        }
    }
}

impl Lower for CacheError {
    fn raise(self) -> Error {
        match self {
            Self::Io => Error::Io,
            Self::NoMemory | Self::Overflow => Error::OutOfMemory,
            _ => Error::Busy,
        }
    }
}

impl Lower for address_space::Error {
    fn raise(self) -> Error {
        match self {
            Self::NoMemory | Self::TooManyReaders => Error::OutOfMemory,
            Self::Unmapped => Error::Unmapped,
            Self::Aborted => Error::Interrupted,
            _ => Error::NoRoom,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.describe().1)
    }
}

impl fmt::Display for FaultError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unmapped => "the address is not mapped",
            Self::Denied => "the mapping forbids the access",
            Self::PastEnd => "the page is past the end of its file",
            Self::Io => return Error::Io.fmt(f),
            Self::OutOfMemory => return Error::OutOfMemory.fmt(f),
            Self::Aborted => return Error::Interrupted.fmt(f),
        })
    }
}

impl core::error::Error for Error {}

impl core::error::Error for FaultError {}

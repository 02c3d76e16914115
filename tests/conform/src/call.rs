// SPDX-License-Identifier: MIT OR Apache-2.0

//! The calls that both sides run, and what comes of them.
//!
//! An address is an offset into a window that each side places where it can. Protections and
//! advice are Linux's numbers.

use std::fmt;

pub const PAGE: usize = 4096;
/// The pages of the window. The heap starts at the first.
pub const WINDOW: usize = 1024;
pub const PROCESSES: usize = 4;
/// The last file has no disk.
pub const FILES: usize = 3;
/// No call reads or writes more bytes of a file.
pub const MAX_IO: usize = 4 * PAGE;
/// An address that is taken as it is: the highest page. As a length, it wraps.
pub const TOP: usize = PAGE.wrapping_neg();

/// How many rows [`Call::row`] has.
pub const ROWS: usize = 28;

/// The address for `at`, with the window at `base`.
pub fn address(base: usize, at: usize) -> usize {
    if at == TOP {
        at
    } else {
        base + at
    }
}

/// A call, and the process that makes it.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub process: usize,
    pub call: Call,
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Mmap {
        at: usize,
        len: usize,
        protection: i32,
        source: Source,
        shared: bool,
        place: Place,
        populate: bool,
    },
    Munmap {
        at: usize,
        len: usize,
    },
    Mprotect {
        at: usize,
        len: usize,
        protection: i32,
    },
    Mremap {
        at: usize,
        len: usize,
        new_len: usize,
        to: Move,
    },
    Brk {
        at: usize,
    },
    Madvise {
        at: usize,
        len: usize,
        advice: i32,
    },
    Mlock {
        at: usize,
        len: usize,
    },
    Munlock {
        at: usize,
        len: usize,
    },
    Msync {
        at: usize,
        len: usize,
    },
    Mincore {
        at: usize,
        len: usize,
    },
    /// Loads every byte of `pages` pages, up to the first signal.
    Load {
        at: usize,
        pages: usize,
    },
    /// Stores a word at `at` and at the same place in the next pages, up to the first signal.
    Store {
        at: usize,
        pages: usize,
        value: u64,
    },
    /// The kernel reads the program's memory, within one page.
    CopyIn {
        at: usize,
        len: usize,
    },
    /// The kernel writes it.
    CopyOut {
        at: usize,
        len: usize,
        value: u64,
    },
    Read {
        file: usize,
        offset: usize,
        len: usize,
    },
    Write {
        file: usize,
        offset: usize,
        len: usize,
        value: u64,
    },
    Truncate {
        file: usize,
        len: usize,
    },
    Fsync {
        file: usize,
    },
    Fork {
        child: usize,
    },
    Exit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Anonymous,
    Stack,
    File { file: usize, offset: usize, writable: bool },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Fixed,
    NoReplace,
    /// The address is a hint. A mapping that lands elsewhere is then moved there.
    Hint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Move {
    Never,
    /// If it moves, it is then moved on to this address.
    May(usize),
    To(usize),
}

impl Call {
    /// The row of the report that counts it, and whether some of that row must fail.
    pub fn row(&self) -> (&'static str, bool) {
        match self {
            Self::Mmap { source: Source::Stack, .. } => ("mmap stack", false),
            Self::Mmap { source: Source::Anonymous, shared: false, .. } => ("mmap private", true),
            Self::Mmap { source: Source::Anonymous, .. } => ("mmap shared", true),
            Self::Mmap { shared: false, .. } => ("mmap private file", true),
            Self::Mmap { .. } => ("mmap shared file", true),
            Self::Munmap { .. } => ("munmap", true),
            Self::Mprotect { .. } => ("mprotect", true),
            Self::Mremap { to: Move::Never, .. } => ("mremap in place", true),
            Self::Mremap { to: Move::May(_), .. } => ("mremap may move", true),
            Self::Mremap { .. } => ("mremap fixed", true),
            Self::Brk { .. } => ("brk", true),
            Self::Madvise { advice: libc::MADV_DONTNEED, .. } => ("madvise DONTNEED", true),
            Self::Madvise { advice: libc::MADV_WILLNEED, .. } => ("madvise WILLNEED", true),
            Self::Madvise { .. } => ("madvise PAGEOUT", true),
            Self::Mlock { .. } => ("mlock", true),
            Self::Munlock { .. } => ("munlock", true),
            Self::Msync { .. } => ("msync", true),
            Self::Mincore { .. } => ("mincore", true),
            Self::Load { .. } => ("load", true),
            Self::Store { .. } => ("store", true),
            Self::CopyIn { .. } => ("copy in", true),
            Self::CopyOut { .. } => ("copy out", true),
            Self::Read { .. } => ("read", false),
            Self::Write { .. } => ("write", true),
            Self::Truncate { .. } => ("truncate", true),
            Self::Fsync { .. } => ("fsync", false),
            Self::Fork { .. } => ("fork", false),
            Self::Exit => ("exit", false),
        }
    }

    /// Whether Linux may have done a part of it when it fails.
    pub fn may_half_apply(&self) -> bool {
        use Call::*;
        matches!(
            self,
            Mprotect { .. } | Mremap { .. } | Madvise { .. } | Mlock { .. } | Munlock { .. }
        )
    }
}

/// How a call ended.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum End {
    #[default]
    Ok,
    Errno(i32),
    /// `SIGSEGV` with `SEGV_MAPERR`.
    Unmapped,
    /// `SIGSEGV` with `SEGV_ACCERR`.
    Denied,
    /// `SIGBUS`.
    Bus,
}

/// All that a program sees of a call.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Outcome {
    pub end: End,
    /// The pages or bytes done, an address in the window, or whether a mapping went elsewhere.
    pub value: usize,
    /// Of the bytes that it read.
    pub digest: u64,
}

impl Outcome {
    pub fn of(result: Result<usize, i32>) -> Self {
        match result {
            Ok(value) => Self { value, ..Self::default() },
            Err(errno) => Self { end: End::Errno(errno), ..Self::default() },
        }
    }

    /// Adds `bytes` to the digest. A change in any one word changes it.
    pub fn absorb(&mut self, bytes: &[u8]) {
        let (words, rest) = bytes.as_chunks();
        let mut mix = |word: u64| {
            self.digest = (self.digest.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        words.iter().for_each(|word| mix(u64::from_le_bytes(*word)));
        rest.iter().for_each(|&byte| mix(byte.into()));
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.end {
            End::Errno(errno) => write!(f, "{}", std::io::Error::from_raw_os_error(errno)),
            end => write!(f, "{end:?}, value {:#x}, digest {:#x}", self.value, self.digest),
        }
    }
}

/// Fills `bytes` with the pattern that `value` names.
pub fn fill(bytes: &mut [u8], value: u64) {
    fastrand::Rng::with_seed(value).fill(bytes);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The arguments of the calls.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::BitOr;

use crate::vm::{File, Machine};

/// What a mapping allows. Writing or executing implies reading.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Protection(u8);

impl Protection {
    /// `PROT_NONE`. The pages keep their contents.
    pub const NONE: Self = Self(0);
    /// `PROT_READ`.
    pub const READ: Self = Self(1);
    /// `PROT_WRITE`.
    pub const WRITE: Self = Self(2);
    /// `PROT_EXEC`.
    pub const EXECUTE: Self = Self(4);

    /// From Linux's `PROT_` bits, unless there are others than these.
    pub const fn from_bits(bits: u32) -> Option<Self> {
        match bits {
            0..8 => Some(Self(bits as u8)),
            _ => None,
        }
    }

    /// Whether it has all of `other`.
    #[inline]
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Protection {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// As in a maps listing: `rw-`.
impl fmt::Debug for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters = [(Self::READ, "r"), (Self::WRITE, "w"), (Self::EXECUTE, "x")];
        letters
            .iter()
            .try_for_each(|&(bit, it)| f.write_str(if self.contains(bit) { it } else { "-" }))
    }
}

/// What a program tried to do at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// A load.
    Read,
    /// A store.
    Write,
    /// An instruction fetch.
    Execute,
}

/// What [`Space::madvise`](super::Space::madvise) is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// `MADV_DONTNEED`: drop the pages. Private ones then read as zeros, or as their file.
    DontNeed,
    /// `MADV_WILLNEED`: read the pages in from their file or from swap.
    WillNeed,
    /// `MADV_PAGEOUT`: reclaim the pages now.
    PageOut,
}

/// Where [`Space::mremap`](super::Space::mremap) may put a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remap {
    /// Where it is.
    InPlace,
    /// `MREMAP_MAYMOVE`: elsewhere, if it cannot grow where it is.
    MayMove,
    /// `MREMAP_FIXED`: at this address, replacing what is there.
    Fixed(usize),
}

/// Who may use the frames of [`Space::map_frames`](super::Space::map_frames), and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The kernel alone, outside the program's addresses: a trampoline.
    Kernel,
    /// The same, without caching.
    KernelUncached,
    /// The program.
    User,
    /// The same, without caching: a frame buffer.
    UserUncached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Position {
    Hint(usize),
    Fixed(usize),
    NoReplace(usize),
}

/// What [`Space::mmap`](super::Space::mmap) is to map. By default it is readable and writable, and
/// goes at the highest free addresses.
#[must_use]
pub struct Mmap<'a, M: Machine> {
    pub(super) file: Option<(&'a File<M>, u64)>,
    pub(super) len: usize,
    pub(super) shared: bool,
    pub(super) protection: Protection,
    pub(super) position: Position,
    pub(super) populate: bool,
    pub(super) grows_down: bool,
}

impl<'a, M: Machine> Mmap<'a, M> {
    /// Private zeros.
    pub fn anonymous(len: usize) -> Self {
        let (protection, position) = (Protection::READ | Protection::WRITE, Position::Hint(0));
        Self {
            file: None,
            len,
            shared: false,
            protection,
            position,
            populate: false,
            grows_down: false,
        }
    }

    /// Zeros that forks share.
    pub fn shared_anonymous(len: usize) -> Self {
        Self { shared: true, ..Self::anonymous(len) }
    }

    /// `file` from `offset`. A store makes a private copy of its page.
    pub fn private(file: &'a File<M>, offset: u64, len: usize) -> Self {
        Self { file: Some((file, offset)), ..Self::anonymous(len) }
    }

    /// `file` from `offset`. A store changes the file.
    pub fn shared(file: &'a File<M>, offset: u64, len: usize) -> Self {
        Self { shared: true, ..Self::private(file, offset, len) }
    }

    /// Sets what it allows.
    pub fn protection(self, protection: Protection) -> Self {
        Self { protection, ..self }
    }

    /// Puts it at `address` if that is free.
    pub fn hint(self, address: usize) -> Self {
        Self { position: Position::Hint(address), ..self }
    }

    /// `MAP_FIXED`: puts it at `address`, replacing what is there.
    pub fn fixed(self, address: usize) -> Self {
        Self { position: Position::Fixed(address), ..self }
    }

    /// `MAP_FIXED_NOREPLACE`: puts it at `address`, or fails.
    pub fn no_replace(self, address: usize) -> Self {
        Self { position: Position::NoReplace(address), ..self }
    }

    /// `MAP_POPULATE`: faults its pages in, as far as that works.
    pub fn populate(self) -> Self {
        Self { populate: true, ..self }
    }

    /// `MAP_GROWSDOWN`: makes it a stack, which a fault below extends. It stays 256 pages above the
    /// next accessible mapping.
    pub fn grows_down(self) -> Self {
        Self { grows_down: true, ..self }
    }
}

impl<M: Machine> fmt::Debug for Mmap<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut f = f.debug_struct("Mmap");
        f.field("len", &self.len).field("position", &self.position).finish_non_exhaustive()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Mapped memory.

use core::ops::Range;
use core::ptr;

use crate::linux::{
    MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, MREMAP_FIXED, MREMAP_MAYMOVE, MS_SYNC, PROT_NONE,
    PROT_READ, PROT_WRITE,
};
use crate::{syscall, File, Result, Sysno};

/// The bytes of a page.
pub const PAGE: usize = 4096;
/// The words of a page.
pub const WORDS: usize = PAGE / size_of::<u64>();
/// The usual protection.
pub const READ_WRITE: u32 = PROT_READ | PROT_WRITE;

/// What a mapping shows.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// Anonymous memory.
    Zeros,
    /// A file, from one of its pages.
    File(&'a File, usize),
}

/// Pages at addresses that `mmap` has once given. An access that they do not allow ends the process.
///
/// Invariant: no Rust object is there. The programs have no allocator, so only regions are mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    start: usize,
    pages: usize,
}

impl Region {
    /// Maps `pages` where the kernel likes. `flags` has `MAP_PRIVATE` or `MAP_SHARED`.
    #[inline]
    pub fn map(pages: usize, protection: u32, flags: u32, source: Source<'_>) -> Result<Self> {
        Self { start: 0, pages }.mmap(protection, flags & !MAP_FIXED, source)
    }

    /// Maps private zeros.
    #[inline]
    pub fn zeros(pages: usize) -> Result<Self> {
        Self::map(pages, READ_WRITE, MAP_PRIVATE, Source::Zeros)
    }

    /// Finds `pages` free addresses in a row. They stay free until the kernel next chooses a place.
    pub fn vacant(pages: usize) -> Result<Self> {
        let region = Self::map(pages, PROT_NONE, MAP_PRIVATE, Source::Zeros)?;
        region.unmap().map(|()| region)
    }

    /// Calls `mmap` with these addresses.
    #[inline]
    pub fn mmap(self, protection: u32, flags: u32, source: Source<'_>) -> Result<Self> {
        let (flags, file, page) = match source {
            Source::Zeros => (flags | MAP_ANONYMOUS, usize::MAX, 0),
            Source::File(file, page) => (flags, file.0, page),
        };
        // SAFETY: the invariant.
        let start = unsafe {
            syscall!(Sysno::mmap, self.start, self.bytes(), protection, flags, file, page * PAGE)
        }?;
        Ok(Self { start, ..self })
    }

    /// The first address.
    #[inline]
    pub fn start(self) -> usize {
        self.start
    }

    /// The length in pages.
    #[inline]
    pub fn pages(self) -> usize {
        self.pages
    }

    /// The length in bytes.
    #[inline]
    pub fn bytes(self) -> usize {
        self.pages * PAGE
    }

    /// Some of its pages.
    pub fn part(self, pages: Range<usize>) -> Self {
        assert!(pages.start <= pages.end && pages.end <= self.pages);
        Self { start: self.start + pages.start * PAGE, pages: pages.len() }
    }

    /// `munmap`.
    #[inline]
    pub fn unmap(self) -> Result {
        self.call(Sysno::munmap, 0)
    }

    /// `mprotect`.
    pub fn protect(self, protection: u32) -> Result {
        self.call(Sysno::mprotect, protection)
    }

    /// `madvise`.
    pub fn advise(self, advice: u32) -> Result {
        self.call(Sysno::madvise, advice)
    }

    /// `msync`.
    pub fn sync(self) -> Result {
        self.call(Sysno::msync, MS_SYNC)
    }

    #[inline]
    fn call(self, call: Sysno, argument: u32) -> Result {
        // SAFETY: the invariant.
        unsafe { syscall!(call, self.start, self.bytes(), argument) }.map(drop)
    }

    /// `mremap` to a length of `pages`, elsewhere if need be and it `may_move`.
    pub fn resize(self, pages: usize, may_move: bool) -> Result<Self> {
        self.mremap(Self { start: 0, pages }, if may_move { MREMAP_MAYMOVE } else { 0 })
    }

    /// `mremap` to the place and the length of `target`.
    pub fn move_to(self, target: Self) -> Result<Self> {
        self.mremap(target, MREMAP_MAYMOVE | MREMAP_FIXED)
    }

    fn mremap(self, target: Self, flags: u32) -> Result<Self> {
        // SAFETY: the invariant.
        let start = unsafe {
            syscall!(Sysno::mremap, self.start, self.bytes(), target.bytes(), flags, target.start)
        }?;
        Ok(Self { start, ..target })
    }

    /// Where a word of a page is.
    #[inline]
    pub fn word(self, page: usize, word: usize) -> *mut u64 {
        assert!(page < self.pages && word < WORDS);
        ptr::with_exposed_provenance_mut::<u64>(self.start + page * PAGE).wrapping_add(word)
    }

    /// Reads a word of a page.
    #[inline]
    pub fn load(self, page: usize, word: usize) -> u64 {
        // SAFETY: the word is aligned and outside every object, as a device's register is.
        unsafe { self.word(page, word).read_volatile() }
    }

    /// Writes a word of a page.
    #[inline]
    pub fn store(self, page: usize, word: usize, value: u64) {
        // SAFETY: as in `load`.
        unsafe { self.word(page, word).write_volatile(value) }
    }

    /// Reads the byte at `offset`.
    pub fn byte(self, offset: usize) -> u8 {
        self.load(offset / PAGE, offset % PAGE / 8).to_ne_bytes()[offset % 8]
    }
}

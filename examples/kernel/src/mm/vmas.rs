// SPDX-License-Identifier: MIT OR Apache-2.0

//! The address space, and the system calls that change it.

use super::frames::Pool;
use super::{entries, tlb, Board, Error, RCU};
use board::mmu::{PAGE_SIZE, WINDOW};
use core::ops::Range;
use smp_mm::address_space::{self, AddressSpace, Mapping, Options};
use smp_mm::page_cache::PageCache;

/// The one address space, which all CPUs share.
pub static SPACE: AddressSpace<Region, Board> =
    AddressSpace::with_options(&RCU, Options::new().bounds(WINDOW));

/// The kernel's data for a VMA.
#[derive(Clone, Copy)]
pub struct Region {
    /// Where its pages come from.
    pub backing: Backing,
    /// Whether they may be written.
    pub writable: bool,
}

/// Where the pages of a VMA come from.
#[derive(Clone, Copy)]
pub enum Backing {
    /// Zeros at first, and swap later.
    Anonymous,
    /// A shared mapping of a file, from the page with this index on.
    File(&'static PageCache<Pool>, usize),
}

impl Backing {
    /// The backing of the address `offset` bytes further on.
    pub(super) fn at(self, offset: usize) -> Self {
        match self {
            Self::Anonymous => self,
            Self::File(file, first) => Self::File(file, first + offset / PAGE_SIZE),
        }
    }
}

impl Mapping for Region {
    fn split(&self, offset: usize) -> Result<Self, address_space::Error> {
        Ok(Self { backing: self.backing.at(offset), ..*self })
    }

    fn can_merge(&self, len: usize, next: &Self) -> bool {
        let continues = match (self.backing.at(len), next.backing) {
            (Backing::Anonymous, Backing::Anonymous) => true,
            (Backing::File(a, i), Backing::File(b, j)) => (a.id(), i) == (b.id(), j),
            _ => false,
        };
        continues && self.writable == next.writable
    }
}

/// `mmap` with `MAP_FIXED`.
pub fn map(range: Range<usize>, region: Region) -> Result<(), Error> {
    let tear_down = |old, _| entries::clear(old);
    Ok(SPACE.write().map_replacing(range.start, range.len(), region, tear_down)?)
}

/// `munmap`.
pub fn unmap(range: Range<usize>) -> Result<(), Error> {
    Ok(SPACE.write().unmap(range.start, range.len(), |old, _| entries::clear(old))?)
}

/// `mprotect`.
pub fn protect(range: Range<usize>, writable: bool) -> Result<(), Error> {
    let mut vmas = SPACE.write();
    vmas.modify(range.start, range.len(), |_, region| region.writable = writable)?;
    if !writable {
        // The VMAs stay locked until `vmas` is dropped, so no fault brings an entry back.
        tlb::revoke(range);
    }
    Ok(())
}

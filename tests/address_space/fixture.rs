// SPDX-License-Identifier: MIT OR Apache-2.0

//! A space over a counting heap, with data that counts its copies. Addresses are in pages.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::{fmt, thread};

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, Vmas, WriteGuard};

use crate::support::{assert_unmasked, Checked, Heap};

pub const PAGE: usize = 4096;

/// The protection of a mapping that refuses to split.
pub const HUGE: u8 = 0xff;

pub type Space = AddressSpace<Region, Checked>;
pub type Writer<'a> = WriteGuard<'a, Region, Checked>;

/// A VMA's pages, protection and first page of the file.
pub type Row = (Range<usize>, u8, usize);

/// A mapping of a file.
#[derive(Clone)]
pub struct Region {
    pub prot: u8,
    pub offset: usize,
    pub file: Arc<()>,
}

impl Mapping for Region {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        assert_unmasked("a split");
        if self.prot == HUGE {
            return Err(Error::Refused);
        }
        let mut upper = self.clone();
        upper.offset += offset / PAGE;
        Ok(upper)
    }

    fn can_merge(&self, len: usize, next: &Self) -> bool {
        assert_unmasked("a merge");
        self.prot == next.prot && self.offset + len / PAGE == next.offset
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        assert_unmasked("a drop");
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03b} {:08x}", self.prot, self.offset * PAGE)
    }
}

/// When it is dropped, it requires its space to give back all memory and data.
pub struct Fixture {
    space: Option<Space>,
    pub heap: &'static Heap,
    file: Arc<()>,
}

impl Fixture {
    pub fn with_options(options: Options) -> Self {
        let (heap, rcu) = Heap::with_rcu();
        Self { space: Some(Space::with_options(rcu, options)), heap, file: Arc::new(()) }
    }

    /// A space with each of `vmas`: its pages and its protection.
    pub fn new(vmas: impl IntoIterator<Item = (Range<usize>, u8)>) -> Self {
        let fixture = Self::with_options(Options::new());
        for (pages, prot) in vmas {
            fixture.map(&mut fixture.write(), pages, prot).unwrap();
        }
        fixture
    }

    pub fn region(&self, prot: u8, offset: usize) -> Region {
        Region { prot, offset, file: Arc::clone(&self.file) }
    }

    /// Maps each page to the file's page of the same number.
    pub fn map(&self, writer: &mut Writer<'_>, pages: Range<usize>, prot: u8) -> Result<(), Error> {
        writer.map(pages.start * PAGE, pages.len() * PAGE, self.region(prot, pages.start))
    }

    /// How many `Region`s exist.
    pub fn regions(&self) -> usize {
        Arc::strong_count(&self.file) - 1
    }

    pub fn rows(&self) -> Vec<Row> {
        rows(&self.read())
    }
}

impl Deref for Fixture {
    type Target = Space;

    fn deref(&self) -> &Space {
        self.space.as_ref().unwrap()
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.space = None;
        if !thread::panicking() {
            assert_eq!((self.heap.bytes(), self.regions()), (0, 0), "the space leaks");
        }
    }
}

pub fn row(range: Range<usize>, region: &Region) -> Row {
    (range.start / PAGE..range.end / PAGE, region.prot, region.offset)
}

pub fn rows(vmas: &Vmas<'_, Region, Checked>) -> Vec<Row> {
    let rows: Vec<_> = vmas.iter().map(|(range, region)| row(range, region)).collect();
    assert_eq!(rows.len(), vmas.len());
    rows
}

/// Unmaps `pages`, and returns the pieces that were torn down.
pub fn unmap(writer: &mut Writer<'_>, pages: Range<usize>) -> Result<Vec<Row>, Error> {
    let mut pieces = Vec::new();
    let tear_down = |range, region| pieces.push(row(range, &region));
    writer.unmap(pages.start * PAGE, pages.len() * PAGE, tear_down)?;
    Ok(pieces)
}

pub fn protect(writer: &mut Writer<'_>, pages: Range<usize>, prot: u8) -> Result<(), Error> {
    writer.modify(pages.start * PAGE, pages.len() * PAGE, |_, region| region.prot = prot)
}

/// `count` VMAs of `len` pages, with a free page after each.
pub fn spaced(count: usize, len: usize) -> impl Iterator<Item = (Range<usize>, u8)> + Clone {
    (0..count).map(move |index| index * (len + 1)).map(move |page| (page..page + len, 1))
}

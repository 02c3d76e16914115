// SPDX-License-Identifier: MIT OR Apache-2.0

//! A space over a counting heap, with data that counts its copies. Addresses are in pages.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::{fmt, thread};

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, Vmas, WriteGuard};
use smp_mm::sync::Rcu;

use crate::support::{assert_unmasked, Checked, Heap};

pub const PAGE: usize = 4096;

/// The protection of a mapping that refuses to split.
pub const HUGE: u8 = 0xff;

/// The protection of a mapping that keeps [`GAP`] pages free below it, except from one with none.
pub const STACK: u8 = 0x80;

pub const GAP: usize = 3;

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

    fn guard_gap(&self, below: Option<&Self>) -> usize {
        usize::from(self.prot == STACK && below.is_none_or(|it| it.prot != 0)) * GAP * PAGE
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
    pub rcu: &'static Rcu<Checked>,
    file: Arc<()>,
}

impl Fixture {
    pub fn with_options(options: Options) -> Self {
        let (heap, rcu) = Heap::with_rcu();
        Self { space: Some(Space::with_options(rcu, options)), heap, rcu, file: Arc::new(()) }
    }

    /// A space with each of `vmas`: its pages and its protection.
    pub fn new(vmas: impl IntoIterator<Item = (Range<usize>, u8)>) -> Self {
        Self::limited(65_530, vmas)
    }

    /// As [`new`](Self::new), with a limit on VMAs.
    pub fn limited(limit: usize, vmas: impl IntoIterator<Item = (Range<usize>, u8)>) -> Self {
        let fixture = Self::with_options(Options::new().max_vmas(limit));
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

/// As [`protect`], with a preview.
pub fn protect_previewed(
    writer: &mut Writer<'_>,
    pages: Range<usize>,
    prot: u8,
) -> Result<(), Error> {
    let preview = |_, old: &Region| Ok(Region { prot, offset: old.offset, file: old.file.clone() });
    writer.modify_previewed(pages.start * PAGE, pages.len() * PAGE, preview, |_, it| it.prot = prot)
}

/// Makes `pages` `len` long in place, and returns the pieces that were torn down.
pub fn resize(writer: &mut Writer<'_>, pages: Range<usize>, len: usize) -> Result<Vec<Row>, Error> {
    let mut pieces = Vec::new();
    let tear_down = |range, region| pieces.push(row(range, &region));
    writer.resize_range(pages.start * PAGE, pages.len() * PAGE, len * PAGE, tear_down)?;
    Ok(pieces)
}

/// Moves the pages `from`, and returns the pieces that were torn down and then the one that moved.
pub fn relocate(
    writer: &mut Writer<'_>,
    from: Range<usize>,
    to: Range<usize>,
) -> Result<Vec<Row>, Error> {
    let mut pieces = Vec::new();
    let tear_down = |range, region| pieces.push(row(range, &region));
    let [start, len, to, new_len] =
        [from.start, from.len(), to.start, to.len()].map(|it| it * PAGE);
    let old = writer.move_range(start, len, to, new_len, |it| Ok(it.clone()), tear_down)?;
    pieces.push(row(start..start + len.min(new_len), &old));
    Ok(pieces)
}

/// Takes the heap at the page `start` from `len` pages to `new_len`, with the protection 1.
pub fn brk(
    space: &Fixture,
    writer: &mut Writer<'_>,
    start: usize,
    len: usize,
    new_len: usize,
) -> Result<(), Error> {
    let make = |added: Range<usize>| Ok(space.region(1, added.start / PAGE));
    writer.resize_heap(start * PAGE, len * PAGE, new_len * PAGE, make, |_, _| ())
}

/// `count` VMAs of `len` pages, with a free page after each.
pub fn spaced(count: usize, len: usize) -> impl Iterator<Item = (Range<usize>, u8)> + Clone {
    (0..count).map(move |index| index * (len + 1)).map(move |page| (page..page + len, 1))
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Looking at a space. No lock is held while the kernel's closure runs, so that may fault.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;

use super::{pages, Protection, Space};
use crate::vm::swap::offset_of;
use crate::vm::table::{Leaf, Pte};
use crate::vm::{Error, Machine, PAGE_SIZE};

/// A space's pages and tables. The zero page and a device's frames are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Entries that have a page.
    pub resident: usize,
    /// Those of them whose page would have to be written before it could go.
    pub dirty: usize,
    /// Entries whose private page is in swap.
    pub swapped: usize,
    /// Page tables, the root included.
    pub tables: usize,
}

/// One line of a maps listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// Its addresses.
    pub range: Range<usize>,
    /// What it allows.
    pub protection: Protection,
    /// Whether stores are shared.
    pub shared: bool,
    /// Where it starts in its file, if it has one. Shared zeros have.
    pub offset: Option<u64>,
    /// Whether it is locked in memory.
    pub locked: bool,
    /// Whether it is a stack.
    pub grows_down: bool,
}

impl<M: Machine> Space<M> {
    /// Tells `each`, page by page, whether an access would find the page in memory.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for an unaligned address; [`Error::Unmapped`].
    pub fn mincore(
        &self,
        address: usize,
        len: usize,
        mut each: impl FnMut(bool),
    ) -> Result<(), Error> {
        let range = pages(address, len, Error::Unmapped)?;
        if range.end > self.0.user.end {
            return Err(Error::Unmapped);
        }
        self.check(&self.0.map.read(), &range, |_, _| Ok(()))?;
        range.step_by(PAGE_SIZE).for_each(|address| each(self.is_resident(address)));
        Ok(())
    }

    fn is_resident(&self, address: usize) -> bool {
        let Ok(vma) = self.0.map.fault(address) else { return false };
        let table = self.0.tables.next_leaf(&mut (address..address + PAGE_SIZE));
        match table.map_or(Pte::Empty, |(table, _)| Leaf::lock_held(table).get(address)) {
            Pte::Page(..) => true,
            Pte::Swapped(slot) => self
                .vm()
                .swap
                .get()
                .is_some_and(|it| it.cache.get(slot).is_ok_and(|it| it.is_uptodate())),
            _ => vma.view().is_some_and(|it| it.file.cached_page(it.index_of(address)).is_some()),
        }
    }

    /// Counts the space's pages, by a walk of its tables.
    #[doc(alias = "rss")]
    pub fn counts(&self) -> Counts {
        let _vmas = self.0.map.read();
        let mut counts = Counts { tables: self.0.tables.count(), ..Counts::default() };
        self.0.tables.change(self.0.user.clone(), |leaf, part| {
            for address in part.step_by(PAGE_SIZE) {
                counts.swapped += usize::from(matches!(leaf.get(address), Pte::Swapped(_)));
                if let Some(page) = leaf.page(address) {
                    counts.resident += 1;
                    counts.dirty += usize::from(page.is_dirty() || page.location().is_none());
                }
            }
        });
        counts
    }

    /// Passes on the program's mappings, in address order.
    pub fn maps(&self, mut each: impl FnMut(Region)) {
        let mut rest = self.0.user.clone();
        loop {
            let next = self.areas(&self.0.map.read(), &rest).next().map(|(range, area)| Region {
                offset: area.view().map(|view| offset_of(view.index_of(range.start))),
                range,
                protection: area.mode.protection,
                shared: area.mode.shared,
                locked: area.mode.locked,
                grows_down: area.mode.grows_down,
            });
            let Some(region) = next else { return };
            rest.start = region.range.end;
            each(region);
        }
    }
}

/// One line for each mapping, as in a process's maps file.
impl<M: Machine> fmt::Debug for Space<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut result = Ok(());
        self.maps(|Region { range: Range { start, end }, protection, shared, offset, .. }| {
            let (kind, offset) = (if shared { 's' } else { 'p' }, offset.unwrap_or(0));
            result = result.and_then(|()| {
                writeln!(f, "{start:08x}-{end:08x} {protection:?}{kind} {offset:08x}")
            });
        });
        result
    }
}

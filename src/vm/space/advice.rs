// SPDX-License-Identifier: MIT OR Apache-2.0

//! `madvise`, `mlock`, `munlock` and `msync`.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::area::{Area, Mode};
use super::{page_of, pages, round_up, Access, Advice, Space};
use crate::platform::CHUNK;
use crate::vm::file::File;
use crate::vm::format::Flags;
use crate::vm::frame::Handle;
use crate::vm::table::{Leaf, Pte, MLOCKED};
use crate::vm::{Error, FaultError, Machine, PAGE_SIZE};

/// The most pages of each mapping that one `WillNeed` reads, or fewer on a small machine.
const WILL_NEED: usize = 4096;

impl<M: Machine> Space<M> {
    /// Acts on `advice` for the range.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a range that is unaligned or wraps, or for dropping pages that are
    /// locked or a device's; [`Error::Unmapped`].
    pub fn madvise(&self, address: usize, len: usize, advice: Advice) -> Result<(), Error> {
        let (range, vmas) = (pages(address, len, Error::Invalid)?, self.0.map.read());
        let is_fixed = |(_, area): (_, &Area<M>)| area.mode.locked || area.is_device();
        if advice != Advice::WillNeed && self.areas(&vmas, &range).any(is_fixed) {
            return Err(Error::Invalid);
        }
        self.check(&vmas, &range, |_, _| Ok(()))?;
        match advice {
            Advice::DontNeed => self.0.tables.change(range, |leaf, part| leaf.unmap(part)),
            Advice::PageOut => self.page_out(range),
            Advice::WillNeed => {
                self.areas(&vmas, &range).for_each(|(part, area)| self.will_need(part, area))
            }
        }
        Ok(())
    }

    fn page_out(&self, mut rest: Range<usize>) {
        while let Some((table, part)) = self.0.tables.next_leaf(&mut rest) {
            for start in part.clone().step_by(CHUNK * PAGE_SIZE) {
                let (leaf, mut batch) = (Leaf::lock_held(table), [const { None }; CHUNK]);
                for (place, address) in batch.iter_mut().zip((start..part.end).step_by(PAGE_SIZE)) {
                    *place =
                        leaf.page(address).and_then(|page| Handle::clone(&page).try_lock().ok());
                }
                drop(leaf);
                self.vm().page_out(&mut batch);
            }
        }
    }

    fn will_need(&self, range: Range<usize>, area: &Area<M>) {
        let (vm, most) = (self.vm(), self.vm().batch(WILL_NEED));
        let mut rest = range.start..range.start + range.len().min(most * PAGE_SIZE);
        if let Some(view) = area.view() {
            view.file.read_ahead(view.index_of(rest.start)..view.index_of(rest.end));
        }
        while let Some((table, part)) = self.0.tables.next_leaf(&mut rest) {
            for address in part.step_by(PAGE_SIZE) {
                let leaf = Leaf::lock_held(table);
                let Pte::Swapped(slot) = leaf.get(address) else { continue };
                let slot = vm.slot_of_entry(slot);
                drop(leaf);
                let _ = slot.page(vm, None);
            }
        }
    }

    /// Faults the range's pages in, and keeps them in memory.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`] if the range wraps; as [`mprotect`](Self::mprotect) for a split.
    /// - [`Error::Unmapped`] if a page is unmapped, inaccessible or past the end of its file.
    /// - [`Error::OutOfMemory`] or [`Error::Io`] if one cannot be had. The range then stays locked.
    pub fn mlock(&self, address: usize, len: usize) -> Result<(), Error> {
        self.populate(self.set_locked(address, len, true)?).map_err(|error| match error {
            FaultError::OutOfMemory => Error::OutOfMemory,
            FaultError::Io => Error::Io,
            _ => Error::Unmapped,
        })
    }

    /// Lets the range's pages be reclaimed again.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the range wraps; [`Error::Unmapped`]; as [`mprotect`](Self::mprotect)
    /// for a split.
    pub fn munlock(&self, address: usize, len: usize) -> Result<(), Error> {
        self.set_locked(address, len, false).map(drop)
    }

    fn set_locked(&self, address: usize, len: usize, locked: bool) -> Result<Range<usize>, Error> {
        let len = round_up(len.wrapping_add(address % PAGE_SIZE));
        let (range, mut vmas) = (pages(page_of(address), len, Error::Invalid)?, self.0.map.write());
        self.check(&vmas, &range, |part, area| {
            let is_short = area.view().is_some_and(|it| it.index_of(part.end) > it.file.pages());
            let is_out_of_reach = is_short || !area.mode.allows(Access::Read);
            (!(locked && is_out_of_reach)).then_some(()).ok_or(Error::Unmapped)
        })?;
        let new = |area: &Area<M>| Mode { locked: locked && !area.is_device(), ..area.mode };
        self.modify(&mut vmas, &range, Flags::NONE.with(MLOCKED, !locked), new)?;
        Ok(range)
    }

    pub(super) fn populate(&self, range: Range<usize>) -> Result<(), FaultError> {
        self.populate_if(range, |_| true)
    }

    /// Faults in the accessible pages in `range` whose mode is `wanted`, until one fails. As on Linux,
    /// private writable ones are written.
    pub(super) fn populate_if(
        &self,
        mut range: Range<usize>,
        wanted: impl Fn(Mode) -> bool,
    ) -> Result<(), FaultError> {
        loop {
            let next =
                self.areas(&self.0.map.read(), &range).next().map(|(it, area)| (it, area.mode));
            let Some((part, mode)) = next else { return Ok(()) };
            range.start = part.end;
            let access = if mode.allows(Access::Write) && !mode.shared {
                Access::Write
            } else {
                Access::Read
            };
            if wanted(mode) && mode.allows(access) {
                part.step_by(PAGE_SIZE)
                    .try_for_each(|it| self.with_entry(it, access, false, |_| ()))?;
            }
        }
    }

    /// `MS_SYNC`: writes the range's dirty pages of shared files, and waits for them. The other
    /// flags of `msync` need nothing done.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for an unaligned address; [`Error::Unmapped`]; as [`File::fsync`].
    pub fn msync(&self, address: usize, len: usize) -> Result<(), Error> {
        let mut range = pages(address, round_up(len), Error::Unmapped)?;
        self.check(&self.0.map.read(), &range, |_, _| Ok(()))?;
        loop {
            let next = self.areas(&self.0.map.read(), &range).find_map(|(part, area)| {
                let view = area.view().filter(|_| area.mode.shared)?;
                Some((
                    File::clone(&view.file),
                    view.index_of(part.start)..view.index_of(part.end),
                    part.end,
                ))
            });
            let Some((file, pages, end)) = next else { return Ok(()) };
            range.start = end;
            file.sync(pages)?;
        }
    }
}

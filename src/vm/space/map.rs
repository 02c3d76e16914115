// SPDX-License-Identifier: MIT OR Apache-2.0

//! `mmap`, `munmap`, `mprotect`, `brk`, and stacks.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::area::{Area, Mode, Source};
use super::options::Position;
use super::{overlap, page_of, pages, round_up, Access, Mmap, Protection, Space, Vmas, Writer};
use crate::address_space::Placement;
use crate::arch::atomic::Ordering::Relaxed;
use crate::vm::error::Lower;
use crate::vm::file::View;
use crate::vm::format::Flags;
use crate::vm::machine::hull;
use crate::vm::table::{Tables, RIGHTS};
use crate::vm::{Error, Machine, PAGE_SIZE};

/// The `tear_down` of a change that unmaps `ranges`. The first piece of each empties all of its
/// entries, with one flush, while the views still lead to them.
pub(super) fn tear_down<M: Machine, const N: usize>(
    tables: &Tables<M>,
    mut ranges: [Range<usize>; N],
) -> impl FnMut(Range<usize>, Area<M>) + '_ {
    move |piece, _area| {
        if let Some(range) = ranges.iter_mut().find(|range| range.contains(&piece.start)) {
            tables.change(core::mem::take(range), |leaf, part| leaf.unmap(part));
        }
    }
}

/// Fits the views of the VMAs in and next to `range`, which a call has just changed.
pub(super) fn fit<M: Machine>(vmas: &mut Writer<'_, M>, range: &Range<usize>) {
    let mut rest = range.start.saturating_sub(1)..range.end.saturating_add(1);
    let misfits =
        |(vma, area): &(Range<usize>, &Area<M>)| area.view().is_some_and(|it| !it.fits(vma));
    while let Some((vma, _)) = vmas.overlapping(rest.clone()).find(misfits) {
        if let Ok((_, Area { source: Source::File(view), .. })) = vmas.get_mut(vma.start) {
            view.fit(&vma);
        }
        rest.start = vma.end;
    }
}

/// The index of the page at `offset`, if a mapping of `len` bytes can start there.
pub(super) fn first_index(offset: u64, len: usize) -> Option<usize> {
    let end = offset.checked_add(len as u64).filter(|&end| i64::try_from(end).is_ok())?;
    Some(usize::try_from(end / PAGE_SIZE as u64).ok()? - len / PAGE_SIZE)
}

impl<M: Machine> Space<M> {
    /// Makes a mapping, and returns its address.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`]: no length, an unaligned offset or fixed address, a stack that is not
    ///   private zeros, or a file of another `Vm`.
    /// - [`Error::NoRoom`], [`Error::NotPermitted`] or [`Error::Exists`] for the addresses.
    /// - [`Error::Denied`] for shared writing through a read-only handle; [`Error::Overflow`];
    ///   [`Error::OutOfMemory`].
    pub fn mmap(&self, request: Mmap<'_, M>) -> Result<usize, Error> {
        let Mmap { file, shared, protection, position, grows_down, .. } = request;
        let is_bad = file
            .is_some_and(|(file, offset)| offset % PAGE_SIZE as u64 != 0 || !file.is_of(self.vm()));
        if is_bad || request.len == 0 {
            return Err(Error::Invalid);
        }
        let len = Some(round_up(request.len)).filter(|&len| len != 0).ok_or(Error::NoRoom)?;
        let mut vmas = self.0.map.write();
        let start = self.position(&vmas, position, len)?;
        let (range, tables) = (start..start + len, &self.0.tables);
        let source = match file {
            Some((file, offset)) => {
                let index = first_index(offset, len).ok_or(Error::Overflow)?;
                Source::File(View::new(file, tables, start, index)?)
            }
            None if shared => {
                Source::File(View::new(&self.vm().new_memory_file(len as u64)?, tables, start, 0)?)
            }
            None => Source::Zeros,
        };
        let area = Area { mode: Mode { shared, grows_down, ..Mode::private(protection) }, source };
        let has_view = area.view().is_some();
        if !area.admits(protection) {
            return Err(Error::Denied);
        } else if grows_down && has_view {
            return Err(Error::Invalid);
        }
        let replaces = position == Position::Fixed(start);
        vmas.map_replacing(start, len, area, tear_down(tables, [range.clone()]))
            .map_err(Lower::raise)?;
        if has_view || replaces {
            fit(&mut vmas, &range);
        }
        drop(vmas);
        if request.populate {
            let _ = self.populate(range);
        }
        Ok(start)
    }

    /// Where `len` bytes go.
    pub(super) fn position(
        &self,
        vmas: &Vmas<'_, M>,
        position: Position,
        len: usize,
    ) -> Result<usize, Error> {
        let user = &self.0.user;
        let highest = user.end.checked_sub(len).ok_or(Error::NoRoom)?;
        let free = |window| vmas.find_free(len, Placement::new().within(window).top_down());
        match position {
            Position::Hint(hint) => {
                let hint = Some(page_of(hint)).filter(|&it| it != 0 && it <= highest);
                let hinted = hint.and_then(|it| free(overlap(&(it..it + len), user)).ok());
                let below = || free(overlap(&(0..self.0.mmap_end.load(Relaxed)), user)).ok();
                hinted.or_else(below).map_or_else(|| free(user.clone()).map_err(Lower::raise), Ok)
            }
            Position::Fixed(at) | Position::NoReplace(at) if at > highest => Err(Error::NoRoom),
            Position::Fixed(at) | Position::NoReplace(at) if at % PAGE_SIZE != 0 => {
                Err(Error::Invalid)
            }
            Position::Fixed(at) | Position::NoReplace(at) if at < user.start => {
                Err(Error::NotPermitted)
            }
            Position::NoReplace(at) if vmas.overlapping(at..at + len).next().is_some() => {
                Err(Error::Exists)
            }
            Position::Fixed(at) | Position::NoReplace(at) => Ok(at),
        }
    }

    /// Unmaps whatever is in the range, and frees the tables that no mapping needs any more.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a range that is unaligned, empty or past the program's addresses;
    /// [`Error::OutOfMemory`] or [`Error::NoRoom`] if a mapping must be split and cannot be.
    pub fn munmap(&self, address: usize, len: usize) -> Result<(), Error> {
        self.unmap(&mut self.0.map.write(), address, len)
    }

    /// The program's part of a range that it may unmap.
    pub(super) fn unmappable(&self, address: usize, len: usize) -> Result<Range<usize>, Error> {
        let range = pages(address, len, Error::Invalid)?;
        let is_valid = len != 0 && range.end <= self.0.user.end;
        is_valid.then(|| overlap(&range, &self.0.user)).ok_or(Error::Invalid)
    }

    pub(super) fn unmap(
        &self,
        vmas: &mut Writer<'_, M>,
        address: usize,
        len: usize,
    ) -> Result<(), Error> {
        let range = self.unmappable(address, len)?;
        if !range.is_empty() {
            let (mut clear, mut had_view) = (tear_down(&self.0.tables, [range.clone()]), false);
            let unmapped = vmas.unmap(range.start, range.len(), |piece, area| {
                had_view |= area.view().is_some();
                clear(piece, area);
            });
            unmapped.map_err(Lower::raise)?;
            if had_view {
                fit(vmas, &range);
            }
            self.prune(vmas, range);
        }
        Ok(())
    }

    pub(super) fn prune(&self, vmas: &Writer<'_, M>, range: Range<usize>) {
        self.0.tables.prune(range, &|span| vmas.overlapping(span).next().is_none());
    }

    /// Changes what the range allows.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for an unaligned address; [`Error::Unmapped`]; [`Error::Denied`] as in
    /// [`mmap`](Self::mmap); [`Error::OutOfMemory`] or [`Error::NoRoom`] as in [`munmap`](Self::munmap).
    pub fn mprotect(
        &self,
        address: usize,
        len: usize,
        protection: Protection,
    ) -> Result<(), Error> {
        let range = pages(address, len, Error::Unmapped)?;
        // Locked private pages that become writable are copied now, so that no store needs a frame.
        let mut to_copy = 0..0;
        let mut vmas = self.0.map.write();
        self.check(&vmas, &range, |part, area| {
            if area.mode.locked && !area.mode.shared && !area.mode.allows(Access::Write) {
                to_copy = hull(&to_copy, part);
            }
            area.admits(protection).then_some(()).ok_or(Error::Denied)
        })?;
        // A fault gives an entry the rights that it lacks.
        let taken = RIGHTS - Mode::private(protection).flags();
        self.modify(&mut vmas, &range, taken, |area| Mode { protection, ..area.mode })?;
        drop(vmas);
        if !to_copy.is_empty() && protection.contains(Protection::WRITE) {
            let _ = self.populate_if(to_copy, |mode| mode.locked && !mode.shared);
        }
        Ok(())
    }

    /// Gives each VMA in the mapped `range` a new mode, and takes the flags in `taken` from the entries.
    pub(super) fn modify(
        &self,
        vmas: &mut Writer<'_, M>,
        range: &Range<usize>,
        taken: Flags,
        new: impl Fn(&Area<M>) -> Mode,
    ) -> Result<(), Error> {
        if self.areas(vmas, range).all(|(_, area)| area.mode == new(area)) {
            return Ok(());
        }
        let preview = |_, area: &Area<M>| Ok(Area { mode: new(area), ..area.copy(None)? });
        let change = |_, area: &mut Area<M>| area.mode = new(area);
        vmas.modify_previewed(range.start, range.len(), preview, change).map_err(Lower::raise)?;
        fit(vmas, range);
        if taken != Flags::NONE {
            self.0.tables.change(range.clone(), |leaf, part| {
                part.step_by(PAGE_SIZE).for_each(|at| leaf.update(at, |flags| flags - taken));
            });
        }
        Ok(())
    }

    /// Says where the heap starts, and puts the break there. It maps and unmaps nothing.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] outside the program's addresses.
    pub fn set_heap(&self, start: usize) -> Result<(), Error> {
        let _vmas = self.0.map.write();
        self.0.user.contains(&start).then_some(()).ok_or(Error::Invalid)?;
        self.0.heap.iter().for_each(|end| end.store(start, Relaxed));
        Ok(())
    }

    /// Moves the break to `address` if it can. As the system call does, it returns the break either
    /// way, which is 0 until [`set_heap`](Self::set_heap).
    pub fn brk(&self, address: usize) -> usize {
        let mut vmas = self.0.map.write();
        let [start, old] = self.0.heap.each_ref().map(|word| word.load(Relaxed));
        let is_valid = start != 0 && (start..=self.0.user.end).contains(&address);
        if !is_valid || self.move_break(&mut vmas, round_up(old), round_up(address)).is_none() {
            return old;
        }
        self.0.heap[1].store(address, Relaxed);
        address
    }

    fn move_break(&self, vmas: &mut Writer<'_, M>, old: usize, new: usize) -> Option<()> {
        if new < old {
            vmas.overlapping(new..old).next()?;
            self.unmap(vmas, new, old - new).ok()?;
        } else if new > old {
            // A page stays free above the heap.
            let room = old..new.checked_add(PAGE_SIZE)?;
            vmas.find_free(room.len(), Placement::new().within(room)).ok()?;
            let mode = Mode::private(Protection::READ | Protection::WRITE);
            vmas.map(old, new - old, Area { mode, source: Source::Zeros }).ok()?;
        }
        Some(())
    }

    /// Sets how many bytes a stack may grow to. At first it is 8 MiB.
    #[doc(alias = "RLIMIT_STACK")]
    pub fn set_stack_limit(&self, bytes: usize) {
        self.0.stack_limit.store(bytes, Relaxed);
    }

    /// Keeps the mappings that the space places by itself below `address`, for as long as they fit
    /// there. A stack at the top needs this: otherwise the next mapping goes right under it.
    #[doc(alias = "mmap_base")]
    pub fn set_mmap_end(&self, address: usize) {
        self.0.mmap_end.store(page_of(address), Relaxed);
    }

    /// Grows the stack above the page at `address` down to it, and says whether that is now mapped.
    pub(super) fn grow_stack(&self, vmas: &mut Writer<'_, M>, address: usize) -> bool {
        let Some((vma, area)) = vmas.overlapping(address..self.0.user.end).next() else {
            return false;
        };
        let may_grow =
            area.mode.grows_down && vma.end - address <= self.0.stack_limit.load(Relaxed);
        vma.start <= address || (may_grow && vmas.grow_down(vma.start, address).is_ok())
    }
}

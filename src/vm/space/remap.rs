// SPDX-License-Identifier: MIT OR Apache-2.0

//! `mremap`.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::area::{no_memory, Area, Source};
use super::map::{first_index, fit, tear_down};
use super::options::Position;
use super::{overlap, round_up, Remap, Space, Writer};
use crate::vm::error::Lower;
use crate::vm::swap::offset_of;
use crate::vm::table::{around, Leaf};
use crate::vm::{Error, Machine, PAGE_SIZE};

impl<M: Machine> Space<M> {
    /// Makes the `len` bytes at `address` `new_len` long, perhaps elsewhere, and returns where. With
    /// a `len` of 0 it maps a shared mapping's pages a second time.
    ///
    /// A move first copies the pages that a fork still shares.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`]: an unaligned address, no new length, a target that is out of bounds or
    ///   overlaps the source, or a `len` of 0 in a private mapping.
    /// - [`Error::BadAddress`] if what grows or moves is not within one mapping, a device's grows,
    ///   or a second view would replace the first.
    /// - [`Error::NoRoom`], [`Error::NotPermitted`] or [`Error::OutOfMemory`].
    pub fn mremap(
        &self,
        address: usize,
        len: usize,
        new_len: usize,
        remap: Remap,
    ) -> Result<usize, Error> {
        let (len, new_len) = (round_up(len), round_up(new_len));
        if address % PAGE_SIZE != 0 || new_len == 0 {
            return Err(Error::Invalid);
        }
        if let Remap::Fixed(to) = remap {
            self.unmappable(to, new_len)?;
            if address.wrapping_add(len) > to && to + new_len > address {
                return Err(Error::Invalid);
            }
        }
        let mut vmas = self.0.map.write();
        let found = vmas.get(address).filter(|_| self.0.user.contains(&address));
        let (vma, area) = found.ok_or(Error::BadAddress)?;
        let is_fixed = matches!(remap, Remap::Fixed(_));
        if new_len < len {
            let rest = address.checked_add(new_len).ok_or(Error::Invalid)?;
            self.unmappable(rest, len - new_len)?;
            if !is_fixed {
                return self.unmap(&mut vmas, rest, len - new_len).map(|()| address);
            }
        } else if new_len == len && !is_fixed {
            return Ok(address);
        }
        if len == 0 && !area.mode.shared {
            return Err(Error::Invalid);
        } else if len.min(new_len) > vma.end - address
            || (area.is_device() && new_len > len)
            || remap == Remap::Fixed(address)
        {
            return Err(Error::BadAddress);
        } else if area
            .view()
            .is_some_and(|it| first_index(offset_of(it.index_of(address)), new_len).is_none())
        {
            return Err(Error::Invalid);
        }

        let locked = area.mode.locked;
        let to = match remap {
            Remap::Fixed(to) => self.position(&vmas, Position::Fixed(to), new_len)?,
            _ if len != 0 && self.grow_in_place(&mut vmas, address, len, new_len)? => address,
            Remap::InPlace => return Err(Error::NoRoom),
            Remap::MayMove => self.position(&vmas, Position::Hint(0), new_len)?,
        };
        if to != address {
            self.relocate(&mut vmas, address..address + len, to..to + new_len)?;
        }
        drop(vmas);
        if locked {
            let _ = self.populate(to + len.min(new_len)..to + new_len);
        }
        Ok(to)
    }

    /// As on Linux, it may grow into the gap below a stack.
    fn grow_in_place(
        &self,
        vmas: &mut Writer<'_, M>,
        start: usize,
        len: usize,
        new_len: usize,
    ) -> Result<bool, Error> {
        let more = start + len..start.saturating_add(new_len);
        if more.end > self.0.user.end || vmas.overlapping(more.clone()).next().is_some() {
            return Ok(false);
        }
        let (_, area) = vmas.get(start).ok_or(Error::BadAddress)?;
        let area = area.moved(&self.0.tables, start, start)?;
        vmas.map(more.start, more.len(), area).map_err(Lower::raise)?;
        fit(vmas, &more);
        Ok(true)
    }

    fn relocate(
        &self,
        vmas: &mut Writer<'_, M>,
        source: Range<usize>,
        target: Range<usize>,
    ) -> Result<(), Error> {
        let tables = &self.0.tables;
        let moved = source.start..source.start + source.len().min(target.len());
        let clear = tear_down(tables, [target.clone(), moved.end..source.end]);
        let old = if source.is_empty() {
            let (_, area) = vmas.get(source.start).ok_or(Error::BadAddress)?;
            let area = area.moved(tables, source.start, target.start)?;
            vmas.map_replacing(target.start, target.len(), area, clear).map(|()| None)
        } else {
            let prepare = |area: &Area<M>| {
                self.prepare_move(area, moved.clone(), target.start).map_err(no_memory)
            };
            vmas.move_range(source.start, source.len(), target.start, target.len(), prepare, clear)
                .map(Some)
        };
        let mut old =
            old.map_err(Lower::raise).inspect_err(|_| self.prune(vmas, target.clone()))?;
        fit(vmas, &source);
        fit(vmas, &target);
        if let Some(Area { source: Source::File(view), .. }) = &mut old {
            view.fit(&moved);
        }
        // A walk of the views could otherwise miss an entry in both of its places.
        let no_walkers =
            old.as_ref().and_then(Area::view).map(|view| view.file.inode().views.write());
        self.move_entries(moved, target.start);
        drop(no_walkers);
        drop(old);
        if !source.is_empty() {
            self.prune(vmas, source);
        }
        Ok(())
    }

    /// Does all that can fail: the tables at `to`, and a page of its own for each shared one, since
    /// those are found by their address.
    fn prepare_move(
        &self,
        area: &Area<M>,
        range: Range<usize>,
        to: usize,
    ) -> Result<Area<M>, Error> {
        let (tables, mut rest) = (&self.0.tables, range.clone());
        while let Some((table, part)) = tables.next_leaf(&mut rest) {
            tables.make_leaves(to + (part.start - range.start)..to + (part.end - range.start))?;
            self.unshare(area, table, part)?;
        }
        area.moved(tables, range.start, to)
    }

    fn move_entries(&self, range: Range<usize>, to: usize) {
        let (tables, mut rest) = (&self.0.tables, range.clone());
        while let Some((table, part)) = tables.next_leaf(&mut rest) {
            let mut there = to + (part.start - range.start)..to + (part.end - range.start);
            while let Some((other, piece)) = tables.next_leaf(&mut there) {
                let from = range.start + (piece.start - to)..range.start + (piece.end - to);
                let is_apart = overlap(&around::<M>(from.start, 1), &piece).is_empty();
                let mut leaf = Leaf::lock_held(table);
                leaf.shift(from, is_apart.then(|| Leaf::lock_held(other)).as_mut(), piece.start);
            }
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Growing, shrinking and moving mappings.

use core::ops::Range;

use super::WriteGuard;
use crate::address_space::{Error, Mapping};
use crate::Platform;

impl<'a, T, P: Platform> WriteGuard<'a, T, P> {
    /// Extends the VMA that covers `address` down to `start`, as a stack grows, and lends its data
    /// for any offset in it to be corrected. A VMA that starts there or lower keeps its range.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`]; [`Error::Overlap`] if another VMA is in the way, or would be within
    /// the [`guard_gap`](Mapping::guard_gap).
    #[doc(alias = "expand_downwards")]
    pub fn grow_down(&mut self, address: usize, start: usize) -> Result<&mut T, Error> {
        let old = self.range_at(address)?;
        let new = self.checked(start.min(old.start), old.end - start.min(old.start))?;
        if new.start < self.floor(old.start).min(old.start) {
            return Err(Error::Overlap);
        }
        self.editor.lock_vma(address)?;
        self.editor.set_range(address, new);
        Ok(self.editor.data_mut(address))
    }

    /// Checks that an area may grow upwards into `added`.
    fn check_room(&self, added: &Range<usize>) -> Result<(), Error> {
        (added.end <= self.ceiling(added.start)).then_some(()).ok_or(Error::Overlap)
    }
}

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Moves the end of the whole VMA that covers `address` to `end`. What it loses goes to
    /// `tear_down`, as in [`unmap`](Self::unmap).
    ///
    /// That VMA may be several mappings that have merged. To resize one of them, as a system call
    /// must, use [`resize_range`](Self::resize_range) or [`resize_heap`](Self::resize_heap).
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`]; [`Error::Overlap`] if another VMA or its guard gap is in the way;
    /// [`Error::Empty`] if nothing would be left.
    pub fn resize(
        &mut self,
        address: usize,
        end: usize,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let old = self.range_at(address)?;
        self.resize_range(old.start, old.len(), end.saturating_sub(old.start), tear_down)
    }

    /// Makes the `len` bytes at `start` `new_len` long, as `mremap` does in place.
    ///
    /// Shrinking unmaps the rest of those bytes, whatever is there, and nothing beyond them.
    /// Growing extends their VMA, which must end where they do.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`] if `start` is not mapped, or if a range that grows is not within one
    /// VMA; [`Error::Overlap`] if a mapping or a guard gap is in its way.
    #[doc(alias = "mremap")]
    pub fn resize_range(
        &mut self,
        start: usize,
        len: usize,
        new_len: usize,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let old = self.checked(start, len)?;
        let new = self.checked(start, new_len)?;
        let vma = self.range_at(start)?;
        if new_len < len {
            self.unmap(new.end, len - new_len, tear_down)?;
        } else if new_len > len {
            if vma.end < old.end {
                return Err(Error::Unmapped);
            }
            self.check_room(&(old.end..new.end))?;
            self.editor.lock_vma(start)?;
            self.editor.set_range(start, vma.start..new.end);
            self.try_join(new.end);
        }
        Ok(())
    }

    /// Takes the area at `start` from `len` bytes to `new_len`, as `brk` does. Either may be zero.
    ///
    /// Shrinking unmaps. Growing maps the added range with what `make` returns for it, whatever
    /// has become of the pages below, so the area stays one VMA as long as its data merges.
    ///
    /// # Errors
    ///
    /// [`Error::Overlap`] if a mapping or a guard gap is in the way; the one from `make`.
    #[doc(alias = "brk")]
    pub fn resize_heap(
        &mut self,
        start: usize,
        len: usize,
        new_len: usize,
        make: impl FnOnce(Range<usize>) -> Result<T, Error>,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let options = &self.editor.space().shared.options;
        let (old, new) = (options.area(start, len)?, options.area(start, new_len)?);
        if new_len < len {
            self.unmap(new.end, len - new_len, tear_down)?;
        } else if new_len > len {
            self.check_room(&(old.end..new.end))?;
            self.map(old.end, new_len - len, make(old.end..new.end)?)?;
        }
        Ok(())
    }

    /// Moves the `len` bytes at `start` to `to`, where they are `new_len` long, as `mremap` does
    /// with `MREMAP_FIXED`. It does all of that or nothing.
    ///
    /// `copy` gets the data that describes the range from `start`, with every VMA in both ranges
    /// locked, and makes the data for the new place. That is dropped unused if the call then fails.
    /// `tear_down` gets what was mapped at `to`, and then what a shorter `new_len` leaves behind.
    ///
    /// It returns the old data. Move the page-table entries before the guard is dropped.
    ///
    /// ```
    /// # use smp_mm::address_space::{AddressSpace, Error, Mapping, Placement, WriteGuard};
    /// # use smp_mm::{sync::Rcu, Host};
    /// # #[derive(Clone)]
    /// # struct Area;
    /// # impl Mapping for Area {
    /// #     fn split(&self, _: usize) -> Result<Self, Error> { Ok(Self) }
    /// # }
    /// # fn clear_entries(_: core::ops::Range<usize>, _: Area) {}
    /// # fn move_entries(_: usize, _: usize, _: usize) {}
    /// # static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
    /// /// `mremap` with `MREMAP_MAYMOVE`.
    /// fn remap(
    ///     vmas: &mut WriteGuard<'_, Area, Host>,
    ///     start: usize,
    ///     len: usize,
    ///     new_len: usize,
    /// ) -> Result<usize, Error> {
    ///     match vmas.resize_range(start, len, new_len, clear_entries) {
    ///         Err(Error::Overlap | Error::OutOfBounds) => {}
    ///         result => return result.map(|()| start),
    ///     }
    ///     let to = vmas.find_free(new_len, Placement::new())?;
    ///     vmas.move_range(start, len, to, new_len, |area| Ok(area.clone()), clear_entries)?;
    ///     move_entries(start, to, len);
    ///     Ok(to)
    /// }
    ///
    /// let space = AddressSpace::new(&RCU);
    /// space.write().map(0, 0x4000, Area)?;
    /// assert_eq!(remap(&mut space.write(), 0, 0x1000, 0x2000), Ok(0x4000));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`] unless the bytes that move are within one VMA; [`Error::Overlap`] if the
    /// two ranges overlap; the one from `copy`.
    #[doc(alias = "mremap", alias = "move_vma")]
    pub fn move_range(
        &mut self,
        start: usize,
        len: usize,
        to: usize,
        new_len: usize,
        copy: impl FnOnce(&T) -> Result<T, Error>,
        mut tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<T, Error> {
        let (source, target) = (self.checked(start, len)?, self.checked(to, new_len)?);
        if source.start < target.end && target.start < source.end {
            return Err(Error::Overlap);
        }
        let moved_end = start + len.min(new_len);
        if self.range_at(start)?.end < moved_end {
            return Err(Error::Unmapped);
        }
        self.lock_all(source.clone())?;
        self.lock_all(target.clone())?;

        let allowed = self.allowed();
        let data = self.split_for([start, moved_end, source.end, to, target.end], |this| {
            let data = copy(this.editor.data_mut(start))?;
            let [left, replaced] =
                [&source, &target].map(|it| this.overlapping(it.clone()).count());
            let excess = (this.len() + 1 - left - replaced).saturating_sub(allowed);
            this.secure_merges(excess, &target, &source, &data)?;
            if replaced == 0 {
                this.editor.reserve(to)?;
            }
            Ok(data)
        })?;

        self.occupy(&target, data, &mut tear_down);
        self.remove_all(moved_end..source.end, tear_down);
        let old = self.editor.remove(start);
        self.join_edges(&target);
        Ok(old)
    }
}

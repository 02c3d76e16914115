// SPDX-License-Identifier: MIT OR Apache-2.0

//! Mapping and unmapping.

use core::mem;
use core::ops::Range;

use super::WriteGuard;
use crate::address_space::{Error, MapError, Mapping, Placement};
use crate::Platform;

/// Where [`WriteGuard::place`] puts a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// At this address, as [`map`](WriteGuard::map) does.
    At(usize),
    /// At this address, as [`map_replacing`](WriteGuard::map_replacing) does.
    Replacing(usize),
    /// In a free range, as [`map_anywhere`](WriteGuard::map_anywhere) does.
    Anywhere(Placement),
}

/// The locked neighbours that a new mapping joins.
#[derive(Clone, Copy)]
struct Joins {
    below: bool,
    above: bool,
}

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Maps `len` free bytes at `start`, merging with the neighbours where the data allows.
    ///
    /// # Errors
    ///
    /// [`Error::Overlap`] if any of them is mapped.
    #[doc(alias = "mmap", alias = "MAP_FIXED_NOREPLACE")]
    pub fn map(&mut self, start: usize, len: usize, data: T) -> Result<(), Error> {
        Ok(self.map_free(start, len, data)?)
    }

    /// Maps `len` bytes where [`find_free`](super::Vmas::find_free) says, and returns their start.
    ///
    /// # Errors
    ///
    /// [`Error::NoSpace`].
    pub fn map_anywhere(
        &mut self,
        len: usize,
        placement: Placement,
        data: T,
    ) -> Result<usize, Error> {
        Ok(self.place(Place::Anywhere(placement), len, data, |_, _| ())?)
    }

    /// As [`unmap`](Self::unmap) and then [`map`](Self::map), but it does both or neither.
    ///
    /// # Errors
    ///
    /// Only [those of every operation](Self#errors).
    #[doc(alias = "MAP_FIXED")]
    pub fn map_replacing(
        &mut self,
        start: usize,
        len: usize,
        data: T,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        Ok(self.map_over(start, len, data, tear_down)?)
    }

    /// Maps `len` bytes in any of the three ways, and returns their start. Only
    /// [`Place::Replacing`] calls `tear_down`.
    ///
    /// # Errors
    ///
    /// Those of the call that `place` names, with `data` handed back.
    pub fn place(
        &mut self,
        place: Place,
        len: usize,
        data: T,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<usize, MapError<T>> {
        match place {
            Place::At(start) => self.map_free(start, len, data).map(|()| start),
            Place::Replacing(start) => self.map_over(start, len, data, tear_down).map(|()| start),
            Place::Anywhere(placement) => match self.find_free(len, placement) {
                Ok(start) => self.map_free(start, len, data).map(|()| start),
                Err(error) => Err(MapError { error, data }),
            },
        }
    }

    /// Unmaps `len` bytes at `start`, splitting the VMAs at the edges. Holes are skipped.
    ///
    /// `tear_down` gets the range and data of each piece, in address order, once the call can no
    /// longer fail. No fault is under way in any of them, and none starts before the unlock.
    ///
    /// # Errors
    ///
    /// Only [those of every operation](Self#errors). Unmapping whole VMAs needs no memory.
    #[doc(alias = "munmap")]
    pub fn unmap(
        &mut self,
        start: usize,
        len: usize,
        mut tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let range = self.checked(start, len)?;
        if let Some(data) = self.editor.try_remove(&range) {
            tear_down(range, data);
        } else if let Some(survey) = self.survey(&range) {
            self.check_limit(survey.cuts(&range), survey.count)?;
            self.isolate(&range, &survey, |_| Ok(()))?;
            self.remove_all(range, tear_down);
        }
        self.editor.retire_if_many();
        Ok(())
    }

    #[inline]
    fn map_free(&mut self, start: usize, len: usize, data: T) -> Result<(), MapError<T>> {
        match self.prepare_free(start, len, &data) {
            Ok(Joins { below: false, above: false }) => {
                self.editor.insert(start..start + len, data)
            }
            Ok(joins) => self.extend_neighbours(start..start + len, data, joins),
            Err(error) => return Err(MapError { error, data }),
        }
        Ok(())
    }

    #[inline]
    fn prepare_free(&mut self, start: usize, len: usize, data: &T) -> Result<Joins, Error> {
        let Range { start, end } = self.checked(start, len)?;
        self.editor.learn_hooks();
        let mut joins = self.joins(start..end, data)?;
        if joins.below || joins.above {
            self.lock_all(start - usize::from(joins.below)..end + usize::from(joins.above))?;
            // Until now, a fault could change a neighbour's answer.
            let still = self.joins(start..end, data)?;
            joins = Joins { below: joins.below && still.below, above: joins.above && still.above };
        }
        if !joins.below && !joins.above {
            self.check_limit(1, 0)?;
            self.editor.reserve(start)?;
        }
        Ok(joins)
    }

    /// Which neighbours agree with `data` in the free `range`.
    #[inline]
    fn joins(&self, range: Range<usize>, data: &T) -> Result<Joins, Error> {
        let mut joins = Joins { below: false, above: false };
        // An aligned end is not the highest address, so the addition cannot overflow.
        let around = range.start.saturating_sub(1)..range.end + 1;
        for (vma, other) in self.editor.near(range.start, around) {
            if vma.end == range.start {
                joins.below = other.can_merge(vma.len(), data);
            } else if vma.start == range.end {
                joins.above = data.can_merge(range.len(), other);
            } else {
                return Err(Error::Overlap);
            }
        }
        Ok(joins)
    }

    /// Gives the free `range` to a neighbour, which needs no memory.
    fn extend_neighbours(&mut self, range: Range<usize>, data: T, joins: Joins) {
        let neighbour = if joins.above { range.end } else { range.start - 1 };
        let old = self.range_at(neighbour).expect("the neighbour is mapped");
        self.editor.set_range(neighbour, old.start.min(range.start)..old.end.max(range.end));
        let kept = self.editor.data_mut(neighbour);
        let upper = if joins.above { mem::replace(kept, data) } else { data };
        kept.merge(upper);
        // Two VMAs that each agree with the new one need not agree with each other.
        if joins.above && joins.below {
            self.try_join(range.start);
        }
    }

    fn map_over(
        &mut self,
        start: usize,
        len: usize,
        data: T,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), MapError<T>> {
        let found = self.checked(start, len).ok().and_then(|it| Some((self.survey(&it)?, it)));
        let Some((survey, range)) = found else { return self.map_free(start, len, data) };
        let excess = self.excess(survey.cuts(&range) + 1, survey.count);
        let secure = |this: &mut Self| this.secure_merges(excess, &range, &(0..0), &data);
        if let Err(error) = self.isolate(&range, &survey, secure) {
            return Err(MapError { error, data });
        }
        self.occupy(&range, data, tear_down);
        self.join_edges(&range);
        Ok(())
    }

    /// Puts `data` in the place of the isolated VMAs in `range`. If there are none, a VMA is
    /// reserved for it.
    pub(super) fn occupy(
        &mut self,
        range: &Range<usize>,
        data: T,
        mut tear_down: impl FnMut(Range<usize>, T),
    ) {
        let mut rest = range.clone();
        let Some(first) = self.take_first(&mut rest) else {
            return self.editor.insert(rest, data);
        };
        // The first of the old VMAs becomes the new one, which therefore needs no memory.
        tear_down(first.clone(), mem::replace(self.editor.data_mut(first.start), data));
        self.remove_all(rest, tear_down);
        self.editor.set_range(first.start, range.clone());
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The operations that change the map.
//!
//! Each one checks, locks and allocates first, and only then takes steps that cannot fail.

#![forbid(unsafe_code)]

use core::ops::{Deref, Range};
use core::{fmt, mem};

use super::editor::Editor;
use super::lock::Patience;
use super::{AddressSpace, Error, Mapping, Placement, ReadGuard, Vmas};
use crate::Platform;

/// The space's lock, exclusive. It derefs to [`Vmas`].
///
/// An operation write-locks the VMAs that it changes or creates, and waits for the faults in them.
/// They all stay locked until the guard is dropped or downgraded, so page tables may be changed and
/// TLBs flushed at any time before that.
///
/// # Errors
///
/// An operation that fails leaves the map as it was. Besides the errors that it names, each may
/// return:
///
/// - [`Error::Empty`], [`Error::Misaligned`], [`Error::Wrapping`] or [`Error::OutOfBounds`] for a
///   bad range;
/// - [`Error::TooManyVmas`], [`Error::NoMemory`] or an error from [`Mapping::split`];
/// - [`Error::Aborted`] or [`Error::WouldBlock`], if the guard comes from
///   [`write_abortable`](AddressSpace::write_abortable) or [`try_write`](AddressSpace::try_write).
///   Once a change is made, such a guard skips a merge that it would have to wait for.
#[must_use = "the lock is released when the guard is dropped"]
pub struct WriteGuard<'a, T, P: Platform> {
    editor: Editor<'a, T, P>,
}

/// What is mapped in a range.
struct Survey {
    count: usize,
    has_hole: bool,
    first: Range<usize>,
    last: Range<usize>,
}

impl<'a, T, P: Platform> WriteGuard<'a, T, P> {
    #[inline]
    pub(super) fn lock(
        space: &'a AddressSpace<T, P>,
        patience: Patience<'a>,
    ) -> Result<Self, Error> {
        Editor::lock(space, patience).map(|editor| Self { editor })
    }

    /// Unlocks every VMA and becomes a reader, with no gap for another writer.
    #[doc(alias = "mmap_write_downgrade")]
    pub fn downgrade(self) -> ReadGuard<'a, T, P> {
        self.editor.downgrade()
    }

    /// Write-locks the VMA that covers `address`, and lends its data. It never merges.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`].
    #[doc(alias = "vma_start_write")]
    pub fn get_mut(&mut self, address: usize) -> Result<(Range<usize>, &mut T), Error> {
        let range = self.range_at(address)?;
        self.editor.lock_vma(address)?;
        Ok((range, self.editor.data_mut(address)))
    }

    /// Extends the VMA that covers `address` down to `start`, as a stack grows, and lends its data
    /// for any offset in it to be corrected. A VMA that starts there or lower keeps its range.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`]; [`Error::Overlap`] if another VMA is in the way.
    #[doc(alias = "expand_downwards")]
    pub fn grow_down(&mut self, address: usize, start: usize) -> Result<&mut T, Error> {
        let old = self.range_at(address)?;
        let start = start.min(old.start);
        let new = self.checked(start, old.end - start)?;
        self.extend(address, start..old.start, new)?;
        Ok(self.editor.data_mut(address))
    }

    /// A new space with the same options and ranges, whose data comes from `copy`. A VMA for which
    /// that returns `None` is left out.
    ///
    /// Every VMA is write-locked before the first call, so `copy` can write-protect and share its
    /// pages with no fault under way.
    ///
    /// # Errors
    ///
    /// The first from `copy`. The copies made so far are dropped.
    #[doc(alias = "dup_mmap")]
    pub fn fork(
        &mut self,
        mut copy: impl FnMut(Range<usize>, &T) -> Result<Option<T>, Error>,
    ) -> Result<AddressSpace<T, P>, Error> {
        self.lock_all(0..usize::MAX)?;
        let shared = &self.editor.space().shared;
        let child = AddressSpace::with_options(shared.rcu, shared.options);
        let mut editor = Editor::lock(&child, Patience::Never)?;
        for (range, data) in self.iter() {
            editor.reserve(&[range.start])?;
            if let Some(data) = copy(range.clone(), data)? {
                editor.insert(range, data);
            }
        }
        drop(editor);
        Ok(child)
    }

    #[inline]
    fn checked(&self, start: usize, len: usize) -> Result<Range<usize>, Error> {
        self.editor.space().shared.options.range(start, len)
    }

    /// Checks that `added` VMAs may take the place of `removed`.
    #[inline]
    fn check_limit(&self, added: usize, removed: usize) -> Result<(), Error> {
        let limit = self.editor.space().shared.options.max_vmas;
        if added > removed && self.len() + (added - removed) > limit {
            return Err(Error::TooManyVmas);
        }
        Ok(())
    }

    fn range_at(&self, address: usize) -> Result<Range<usize>, Error> {
        self.take_first(&mut (address..address.saturating_add(1))).ok_or(Error::Unmapped)
    }

    /// The first VMA in `rest`, which then starts after it.
    #[inline]
    fn take_first(&self, rest: &mut Range<usize>) -> Option<Range<usize>> {
        if rest.start >= rest.end {
            return None;
        }
        let (vma, _) = self.editor.overlapping(rest.clone()).next()?;
        rest.start = vma.end;
        Some(vma)
    }

    #[inline]
    fn survey(&self, range: &Range<usize>) -> Option<Survey> {
        let mut vmas = self.editor.overlapping(range.clone()).map(|(vma, _)| vma);
        let first = vmas.next()?;
        let mut survey =
            Survey { count: 1, has_hole: first.start > range.start, last: first.clone(), first };
        for vma in vmas {
            survey.count += 1;
            survey.has_hole |= vma.start != survey.last.end;
            survey.last = vma;
        }
        survey.has_hole |= survey.last.end < range.end;
        Some(survey)
    }

    #[inline]
    fn lock_all(&mut self, mut range: Range<usize>) -> Result<(), Error> {
        while let Some(vma) = self.take_first(&mut range) {
            self.editor.lock_vma(vma.start)?;
        }
        Ok(())
    }

    /// Gives the VMA at `address` the range `new`, of which `added` must be free.
    fn extend(
        &mut self,
        address: usize,
        mut added: Range<usize>,
        new: Range<usize>,
    ) -> Result<(), Error> {
        if self.take_first(&mut added).is_some() {
            return Err(Error::Overlap);
        }
        self.editor.lock_vma(address)?;
        self.editor.set_range(address, new);
        Ok(())
    }

    /// Removes the locked VMAs in `range`.
    #[inline]
    fn remove_all(&mut self, mut range: Range<usize>, mut tear_down: impl FnMut(Range<usize>, T)) {
        while let Some(vma) = self.take_first(&mut range) {
            let data = self.editor.remove(vma.start);
            tear_down(vma, data);
        }
    }
}

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Maps `len` free bytes at `start`, merging with the neighbours where the data allows.
    ///
    /// # Errors
    ///
    /// [`Error::Overlap`] if any of them is mapped.
    #[doc(alias = "mmap", alias = "MAP_FIXED_NOREPLACE")]
    pub fn map(&mut self, start: usize, len: usize, data: T) -> Result<(), Error> {
        let Range { start, end } = self.checked(start, len)?;
        let (mut below, mut above) = self.mergeable_neighbours(start..end, &data)?;
        if below || above {
            self.lock_all(start - usize::from(below)..end + usize::from(above))?;
            // Until now, a fault could change a neighbour's answer.
            let still = self.mergeable_neighbours(start..end, &data)?;
            (below, above) = (below && still.0, above && still.1);
        }
        self.check_limit(1, usize::from(below) + usize::from(above))?;
        self.editor.reserve(&[start])?;

        self.editor.insert(start..end, data);
        if above {
            self.join(end);
        }
        // Two VMAs that each agree with the new one need not agree with each other.
        if below && (!above || self.can_join(start)) {
            self.join(start);
        }
        Ok(())
    }

    /// Maps `len` bytes where [`find_free`](Vmas::find_free) says, and returns their start.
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
        let start = self.find_free(len, placement)?;
        self.map(start, len, data).map(|()| start)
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
        mut tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let range = self.checked(start, len)?;
        let Some(survey) = self.survey(&range) else { return self.map(start, len, data) };
        self.isolate(&range, &survey, 1)?;

        // The first of the old VMAs becomes the new one, which therefore needs no memory.
        let first = survey.first.start.max(start)..survey.first.end.min(range.end);
        tear_down(first.clone(), mem::replace(self.editor.data_mut(first.start), data));
        self.remove_all(first.end..range.end, tear_down);
        self.editor.set_range(first.start, range.clone());
        self.try_join(range.end);
        self.try_join(start);
        Ok(())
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
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let range = self.checked(start, len)?;
        if let Some(survey) = self.survey(&range) {
            self.isolate(&range, &survey, 0)?;
            self.remove_all(range, tear_down);
        }
        Ok(())
    }

    /// Changes the data of `len` bytes at `start`: splits the VMAs at the edges, passes each piece
    /// to `change` in address order, and merges what then can be.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`] if the range has a hole. The limit on VMAs applies before the merging.
    #[doc(alias = "mprotect", alias = "madvise", alias = "vma_modify")]
    pub fn modify(
        &mut self,
        start: usize,
        len: usize,
        mut change: impl FnMut(Range<usize>, &mut T),
    ) -> Result<(), Error> {
        let range = self.checked(start, len)?;
        let survey = self.survey(&range).filter(|found| !found.has_hole).ok_or(Error::Unmapped)?;
        self.isolate(&range, &survey, survey.count)?;

        let mut rest = range.clone();
        while let Some(vma) = self.take_first(&mut rest) {
            change(vma.clone(), self.editor.data_mut(vma.start));
            if vma.start != start {
                self.try_join(vma.start);
            }
        }
        // These may wait for a neighbour's faults, so they come after every change.
        self.try_join(range.end);
        self.try_join(start);
        Ok(())
    }

    /// Moves the end of the VMA that covers `address` to `end`. What it loses goes to `tear_down`,
    /// as in [`unmap`](Self::unmap).
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`]; [`Error::Overlap`] if another VMA is in the way; [`Error::Empty`] if
    /// nothing would be left.
    #[doc(alias = "brk", alias = "mremap")]
    pub fn resize(
        &mut self,
        address: usize,
        end: usize,
        tear_down: impl FnMut(Range<usize>, T),
    ) -> Result<(), Error> {
        let old = self.range_at(address)?;
        let new = self.checked(old.start, end.saturating_sub(old.start))?;
        if end < old.end {
            self.unmap(end, old.end - end, tear_down)?;
        } else if end > old.end {
            self.extend(address, old.end..end, new)?;
            self.try_join(end);
        }
        Ok(())
    }

    /// Locks the VMAs in `range` and splits those at its edges, or changes nothing. The caller
    /// goes on to leave `remaining` VMAs in the range.
    #[inline]
    fn isolate(
        &mut self,
        range: &Range<usize>,
        survey: &Survey,
        remaining: usize,
    ) -> Result<(), Error> {
        let edges = [range.start, range.end];
        let cut_start = survey.first.start < range.start;
        let cut_end = survey.last.end > range.end;
        let cuts = &edges[usize::from(!cut_start)..=usize::from(cut_end)];
        self.check_limit(cuts.len() + remaining, survey.count)?;
        self.lock_all(range.clone())?;
        if cuts.is_empty() {
            return Ok(());
        }
        self.split(cuts)
    }

    /// Splits locked VMAs at one or two ascending addresses, or changes nothing.
    fn split(&mut self, cuts: &[usize]) -> Result<(), Error> {
        self.editor.reserve(cuts)?;
        let mut uppers = [None, None];
        for (upper, &at) in uppers.iter_mut().zip(cuts) {
            let (vma, data) = self.get(at).ok_or(Error::Unmapped)?;
            *upper = Some(data.split(at - vma.start)?);
        }
        for (upper, &at) in uppers.into_iter().flatten().zip(cuts) {
            let vma = self.range_at(at).expect("a cut lies in a VMA");
            self.editor.set_range(at, vma.start..at);
            self.editor.insert(at..vma.end, upper);
        }
        Ok(())
    }

    /// Merges the VMAs that meet at `at`, if there are two, their data agrees and both can be
    /// locked. A neighbour that stays as it is is not locked.
    fn try_join(&mut self, at: usize) {
        // Until both are locked, a fault can change the answer.
        if self.can_join(at) && self.lock_all(at - 1..at + 1).is_ok() && self.can_join(at) {
            self.join(at);
        }
    }

    /// Whether two VMAs meet at `at` and their data agrees.
    fn can_join(&self, at: usize) -> bool {
        let mut pair = self.overlapping(at.saturating_sub(1)..at + 1);
        let pair = pair.next().zip(pair.next());
        pair.is_some_and(|((range, lower), (_, upper))| lower.can_merge(range.len(), upper))
    }

    /// Whether `data`, in the free `range`, agrees with a VMA directly below it, and directly above.
    #[inline]
    fn mergeable_neighbours(&self, range: Range<usize>, data: &T) -> Result<(bool, bool), Error> {
        let (mut below, mut above) = (false, false);
        // An aligned end is not the highest address, so the addition cannot overflow.
        let around = range.start.saturating_sub(1)..range.end + 1;
        for (vma, other) in self.editor.near(range.start, around) {
            if vma.end == range.start {
                below = other.can_merge(vma.len(), data);
            } else if vma.start == range.end {
                above = data.can_merge(range.len(), other);
            } else {
                return Err(Error::Overlap);
            }
        }
        Ok((below, above))
    }

    /// Merges the two locked VMAs that meet at `at`.
    fn join(&mut self, at: usize) {
        let range_at = |address| self.range_at(address).expect("two VMAs meet here");
        let whole = range_at(at - 1).start..range_at(at).end;
        let upper = self.editor.remove(at);
        self.editor.set_range(at - 1, whole);
        self.editor.data_mut(at - 1).merge(upper);
    }
}

impl<'a, T, P: Platform> Deref for WriteGuard<'a, T, P> {
    type Target = Vmas<'a, T, P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.editor.vmas()
    }
}

impl<T: fmt::Debug, P: Platform> fmt::Debug for WriteGuard<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.editor.vmas().fmt(f)
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Changing the data of a range.

use core::ops::Range;

use super::{Survey, WriteGuard};
use crate::address_space::{Error, Mapping};
use crate::Platform;

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Changes the data of `len` bytes at `start`: splits the VMAs at the edges, passes each piece
    /// to `change` in address order, and merges what then can be.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`] if the range has a hole. The limit on VMAs applies before the merging;
    /// [`modify_previewed`](Self::modify_previewed) applies it after.
    #[doc(alias = "madvise", alias = "vma_modify")]
    pub fn modify(
        &mut self,
        start: usize,
        len: usize,
        change: impl FnMut(Range<usize>, &mut T),
    ) -> Result<(), Error> {
        let (range, survey) = self.survey_whole(start, len)?;
        self.check_limit(survey.cuts(&range), 0)?;
        self.isolate(&range, &survey, |_| Ok(()))?;
        self.change_all(range, change);
        Ok(())
    }

    /// As [`modify`](Self::modify), but the limit on VMAs applies to the merged result, so that a
    /// full space can still move a boundary.
    ///
    /// `preview` makes a copy of a piece's data as `change` will leave it, and does nothing else.
    /// It is called only when the limit is in the way, and then perhaps twice for a piece. One that
    /// promises a merge in vain can take the space over its limit.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`] if the range has a hole; the first from `preview`.
    #[doc(alias = "mprotect")]
    pub fn modify_previewed(
        &mut self,
        start: usize,
        len: usize,
        preview: impl FnMut(Range<usize>, &T) -> Result<T, Error>,
        change: impl FnMut(Range<usize>, &mut T),
    ) -> Result<(), Error> {
        let (range, survey) = self.survey_whole(start, len)?;
        let excess = self.excess(survey.cuts(&range), 0);
        self.isolate(&range, &survey, |it| it.secure_previewed_merges(excess, &range, preview))?;
        self.change_all(range, change);
        Ok(())
    }

    fn survey_whole(&self, start: usize, len: usize) -> Result<(Range<usize>, Survey), Error> {
        let range = self.checked(start, len)?;
        let survey = self.survey(&range).filter(|found| !found.has_hole).ok_or(Error::Unmapped)?;
        Ok((range, survey))
    }

    fn change_all(&mut self, range: Range<usize>, mut change: impl FnMut(Range<usize>, &mut T)) {
        let mut rest = range.clone();
        while let Some(vma) = self.take_first(&mut rest) {
            change(vma.clone(), self.editor.data_mut(vma.start));
            if vma.start != range.start {
                self.try_join(vma.start);
                self.editor.retire_if_many();
            }
        }
        // These may wait for a neighbour's faults, so they come after every change.
        self.join_edges(&range);
    }
}

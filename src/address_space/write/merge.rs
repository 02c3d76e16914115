// SPDX-License-Identifier: MIT OR Apache-2.0

//! Merging neighbours, and knowing beforehand that they will merge.

use core::iter;
use core::ops::{Deref, Range};

use super::WriteGuard;
use crate::address_space::{Error, Mapping};
use crate::Platform;

/// The data that a VMA will have after a change.
enum Foreseen<'a, T> {
    Borrowed(&'a T),
    Owned(T),
}

impl<T> Deref for Foreseen<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Borrowed(data) => data,
            Self::Owned(data) => data,
        }
    }
}

/// Where VMAs will merge. No change that is more than two VMAs over the limit has more seams.
type Seams = [Option<usize>; 2];

/// The first `needed` places at which the adjacent `vmas` are sure to merge.
fn seams<'a, T: Mapping + 'a>(
    vmas: impl Iterator<Item = Result<(Range<usize>, Foreseen<'a, T>), Error>>,
    needed: usize,
) -> Result<Seams, Error> {
    let (mut seams, mut found) = ([None; 2], 0);
    // The VMA before this one, and the one that it merges into.
    let (mut last, mut head) = (None, None);
    for vma in vmas {
        let (range, data) = vma?;
        let agrees = |(lower, other): &(Range<usize>, Foreseen<'a, T>)| {
            other.can_merge(range.start - lower.start, &data)
        };
        // Two VMAs that each agree with a third need not agree with each other.
        let merges = last.as_ref().is_some_and(agrees) && head.as_ref().is_none_or(agrees);
        if merges {
            *seams.get_mut(found).ok_or(Error::TooManyVmas)? = Some(range.start);
            found += 1;
            if found == needed {
                return Ok(seams);
            }
        }
        head = last.replace((range, data)).filter(|_| merges);
    }
    Err(Error::TooManyVmas)
}

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Merges the VMAs at both edges of `range`, where they can be.
    pub(super) fn join_edges(&mut self, range: &Range<usize>) {
        self.try_join(range.end);
        self.try_join(range.start);
    }

    /// Merges the VMAs that meet at `at`, if there are two, their data agrees and both can be
    /// locked. A neighbour that stays as it is is not locked.
    pub(super) fn try_join(&mut self, at: usize) {
        // Until both are locked, a fault can change the answer.
        if self.can_join(at) && self.lock_all(at - 1..at + 1).is_ok() && self.can_join(at) {
            let upper = self.absorb(at);
            self.editor.data_mut(at - 1).merge(upper);
        }
    }

    /// Whether two VMAs meet at `at` and their data agrees.
    fn can_join(&self, at: usize) -> bool {
        // An aligned address is not the highest, so the addition cannot overflow.
        let mut pair = self.editor.overlapping(at.saturating_sub(1)..at + 1);
        let pair = pair.next().zip(pair.next());
        pair.is_some_and(|((range, lower), (_, upper))| lower.can_merge(range.len(), upper))
    }

    /// Makes sure that `data`, once it has the isolated `range` and the VMAs in `leaving` are gone,
    /// merges with `needed` of its neighbours.
    pub(super) fn secure_merges(
        &mut self,
        needed: usize,
        range: &Range<usize>,
        leaving: &Range<usize>,
        data: &T,
    ) -> Result<(), Error> {
        self.secure(needed, |this| {
            let new = iter::once(Ok((range.clone(), Foreseen::Borrowed(data))));
            seams(this.with_neighbours(range, leaving, new), needed)
        })
    }

    /// Makes sure of `needed` merges in and around the isolated `range`, once each VMA in it has
    /// the data that `preview` gives.
    pub(super) fn secure_previewed_merges(
        &mut self,
        needed: usize,
        range: &Range<usize>,
        mut preview: impl FnMut(Range<usize>, &T) -> Result<T, Error>,
    ) -> Result<(), Error> {
        self.secure(needed, |this| {
            let new = this
                .overlapping(range.clone())
                .map(|(vma, data)| Ok((vma.clone(), Foreseen::Owned(preview(vma, data)?))));
            seams(this.with_neighbours(range, &(0..0), new), needed)
        })
    }

    /// Locks the VMAs at the seams that `foresee` finds, so that their answers stand.
    #[inline]
    fn secure(
        &mut self,
        needed: usize,
        mut foresee: impl FnMut(&Self) -> Result<Seams, Error>,
    ) -> Result<(), Error> {
        if needed == 0 {
            return Ok(());
        }
        let seams = foresee(self)?;
        seams.into_iter().flatten().try_for_each(|at| self.lock_all(at - 1..at + 1))?;
        (foresee(self)? == seams).then_some(()).ok_or(Error::TooManyVmas)
    }

    /// `new`, between the VMAs that touch the isolated `range` and are not in `leaving`.
    fn with_neighbours<'s>(
        &'s self,
        range: &Range<usize>,
        leaving: &Range<usize>,
        new: impl Iterator<Item = Result<(Range<usize>, Foreseen<'s, T>), Error>>,
    ) -> impl Iterator<Item = Result<(Range<usize>, Foreseen<'s, T>), Error>> {
        let [below, above] = [range.start.checked_sub(1), Some(range.end)].map(|address| {
            let (vma, data) = self.get(address.filter(|it| !leaving.contains(it))?)?;
            Some(Ok((vma, Foreseen::Borrowed(data))))
        });
        below.into_iter().chain(new).chain(above)
    }
}

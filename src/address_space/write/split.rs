// SPDX-License-Identifier: MIT OR Apache-2.0

//! Splitting VMAs at the edges of a change, and undoing that if the change is refused.

use core::ops::Range;

use super::{Survey, WriteGuard};
use crate::address_space::{Error, Mapping};
use crate::Platform;

impl<T: Mapping, P: Platform> WriteGuard<'_, T, P> {
    /// Locks the VMAs in `range`, splits those at its edges and runs `check`, or changes nothing.
    #[inline]
    pub(super) fn isolate(
        &mut self,
        range: &Range<usize>,
        survey: &Survey,
        check: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.lock_all(range.clone())?;
        if survey.cuts(range) == 0 {
            return check(self);
        }
        self.split_for([range.start, range.end], check)
    }

    /// Splits each VMA that reaches over one of `edges`, and runs `prepare`. Those VMAs are locked,
    /// so nobody sees the splits if a failure undoes them.
    pub(super) fn split_for<R, const N: usize>(
        &mut self,
        edges: [usize; N],
        prepare: impl FnOnce(&mut Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut made = [None; N];
        let split = |(made, at): (&mut Option<usize>, usize)| {
            *made = self.split(at)?.then_some(at);
            Ok(())
        };
        let result = made.iter_mut().zip(edges).try_for_each(split).and_then(|()| prepare(self));
        if result.is_err() {
            made.into_iter().flatten().rev().for_each(|at| drop(self.absorb(at)));
        }
        result
    }

    /// Splits the VMA that reaches over `at`, and says whether there is one.
    fn split(&mut self, at: usize) -> Result<bool, Error> {
        let Some(vma) = self.range_at(at).ok().filter(|vma| vma.start < at) else {
            return Ok(false);
        };
        self.editor.reserve(at)?;
        let upper = self.editor.data_mut(at).split(at - vma.start)?;
        self.editor.set_range(at, vma.start..at);
        self.editor.insert(at..vma.end, upper);
        Ok(true)
    }

    /// Makes one of the two locked VMAs that meet at `at`, and returns the upper one's data.
    pub(super) fn absorb(&mut self, at: usize) -> T {
        let range_at = |address| self.range_at(address).expect("two VMAs meet here");
        let whole = range_at(at - 1).start..range_at(at).end;
        let upper = self.editor.remove(at);
        self.editor.set_range(at - 1, whole);
        upper
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The operations that change the map.
//!
//! Each one checks, locks and allocates first, and only then takes steps that cannot fail. The splits
//! that it needs come first too, and are undone if it fails.

#![forbid(unsafe_code)]

mod fork;
mod map;
mod merge;
mod modify;
mod resize;
mod split;

use core::fmt;
use core::ops::{Deref, Range};

use super::editor::Editor;
use super::lock::Patience;
use super::{AddressSpace, Error, ReadGuard, Vmas};
use crate::Platform;
pub use map::Place;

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
/// - [`Error::TooManyVmas`], [`Error::NoMemory`] or an error from [`split`](super::Mapping::split);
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

impl Survey {
    /// How many VMAs reach over an edge of `range`.
    #[inline]
    fn cuts(&self, range: &Range<usize>) -> usize {
        usize::from(self.first.start < range.start) + usize::from(self.last.end > range.end)
    }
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

    #[inline]
    fn checked(&self, start: usize, len: usize) -> Result<Range<usize>, Error> {
        self.editor.space().shared.options.range(start, len)
    }

    /// How many VMAs a change may leave. One that adds none is never refused.
    #[inline]
    fn allowed(&self) -> usize {
        self.editor.space().shared.options.max_vmas.max(self.len())
    }

    /// How many VMAs too many there are once `added` take the place of `removed`.
    #[inline]
    fn excess(&self, added: usize, removed: usize) -> usize {
        (self.len() + added - removed).saturating_sub(self.allowed())
    }

    #[inline]
    fn check_limit(&self, added: usize, removed: usize) -> Result<(), Error> {
        (self.excess(added, removed) == 0).then_some(()).ok_or(Error::TooManyVmas)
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

    /// Removes the locked VMAs in `range`.
    #[inline]
    fn remove_all(&mut self, mut range: Range<usize>, mut tear_down: impl FnMut(Range<usize>, T)) {
        while let Some(vma) = self.take_first(&mut range) {
            let data = self.editor.remove(vma.start);
            tear_down(vma, data);
            self.editor.retire_if_many();
        }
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

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Looking at the map under the space's lock.

use core::fmt;
use core::iter::FusedIterator;
use core::marker::PhantomData;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use super::lock::Patience;
use super::mapping::Hooks;
use super::tree::{Cursor, Item, Reader};
use super::vma::Vma;
use super::{AddressSpace, Error, Placement};
use crate::Platform;

/// The VMAs of a locked space. Both [`ReadGuard`] and [`WriteGuard`](super::WriteGuard) deref to it.
pub struct Vmas<'a, T, P: Platform> {
    pub(super) space: &'a AddressSpace<T, P>,
}

/// The space's lock, shared. The map cannot change while it lives; faults go on.
#[must_use = "the lock is released when the guard is dropped"]
pub struct ReadGuard<'a, T, P: Platform> {
    vmas: Vmas<'a, T, P>,
    _lock: crate::ReadGuard<'a, P>,
}

/// VMAs in address order, each as its whole range and its data.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, T, P: Platform> {
    /// The first VMA, if it is behind the cursor.
    first: Option<(Range<usize>, Item)>,
    cursor: Cursor<'a>,
    /// The addresses still to visit.
    rest: Range<usize>,
    vmas: PhantomData<&'a Vmas<'a, T, P>>,
}

impl<'a, T, P: Platform> Vmas<'a, T, P> {
    /// # Safety
    ///
    /// The space's lock is held while this lives, and nothing changes the map while it is borrowed.
    #[inline]
    pub(super) unsafe fn new(space: &'a AddressSpace<T, P>) -> Self {
        Self { space }
    }

    #[inline]
    fn tree(&self) -> Reader<'_> {
        // SAFETY: the contract of `new`.
        unsafe { self.space.shared.tree.reader() }
    }

    pub(super) fn vma_at(&self, address: usize) -> Option<NonNull<Vma<T, P>>> {
        let (range, item) = self.tree().seek(address).previous()?;
        range.contains(&address).then_some(item.cast())
    }

    /// The number of VMAs.
    #[inline]
    #[doc(alias = "map_count")]
    pub fn len(&self) -> usize {
        // SAFETY: the contract of `new`.
        unsafe { (*self.space.ledger.get()).vmas }
    }

    /// Whether nothing is mapped.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The VMA that covers `address`.
    #[doc(alias = "vma_lookup")]
    pub fn get(&self, address: usize) -> Option<(Range<usize>, &T)> {
        self.overlapping(address..address.saturating_add(1)).next()
    }

    /// Every VMA.
    pub fn iter(&self) -> Iter<'_, T, P> {
        self.overlapping(0..usize::MAX)
    }

    /// The VMAs that have an address in `range`, which need not be aligned.
    #[doc(alias = "find_vma", alias = "for_each_vma_range")]
    pub fn overlapping(&self, range: Range<usize>) -> Iter<'_, T, P> {
        // SAFETY: the cursor is in this space's tree, which the borrow keeps as it is.
        unsafe { Iter::new(self.tree().seek(range.start), range) }
    }

    /// The start of a free range of `len` bytes, outside the
    /// [`guard_gap`](super::Mapping::guard_gap) of the VMA above it.
    ///
    /// With an alignment above the page size, it takes the first gap that fits however it is
    /// aligned, in O(log n). Only if there is none does it try each shorter gap.
    ///
    /// # Errors
    ///
    /// [`Error::Empty`], [`Error::Misaligned`] or [`Error::NoSpace`].
    #[doc(alias = "get_unmapped_area")]
    pub fn find_free(&self, len: usize, placement: Placement) -> Result<usize, Error> {
        placement.search(&self.space.shared.options, self.tree(), len, &|at| self.ceiling(at))
    }

    pub(super) fn hooks(&self) -> Hooks<T> {
        // SAFETY: the contract of `new`.
        unsafe { (*self.space.ledger.get()).hooks }
    }

    /// How high a mapping that grows or is placed at `address` may reach.
    pub(super) fn ceiling(&self, address: usize) -> usize {
        self.overlapping(address..usize::MAX).next().map_or(usize::MAX, |(above, data)| {
            above.start.saturating_sub((self.hooks().guard_gap)(data, None))
        })
    }

    /// How low the VMA that starts at `start` may grow.
    pub(super) fn floor(&self, start: usize) -> usize {
        let below = start.checked_sub(1).and_then(|it| self.tree().seek(it).previous());
        let below = below.and_then(|(range, _)| self.get(range.start));
        below.zip(self.get(start)).map_or(0, |((range, below), (_, data))| {
            range.end.saturating_add((self.hooks().guard_gap)(data, Some(below)))
        })
    }
}

impl<'a, T, P: Platform> ReadGuard<'a, T, P> {
    pub(super) fn lock(
        space: &'a AddressSpace<T, P>,
        patience: Patience<'_>,
    ) -> Result<Self, Error> {
        // SAFETY: the lock is this space's.
        space.lock.read(patience).map(|lock| unsafe { Self::new(space, lock) })
    }

    /// # Safety
    ///
    /// `lock` is a hold on the lock of `space`.
    pub(super) unsafe fn new(space: &'a AddressSpace<T, P>, lock: crate::ReadGuard<'a, P>) -> Self {
        // SAFETY: the guard keeps the lock, and so every writer out.
        Self { vmas: unsafe { Vmas::new(space) }, _lock: lock }
    }
}

impl<'a, T, P: Platform> Deref for ReadGuard<'a, T, P> {
    type Target = Vmas<'a, T, P>;

    fn deref(&self) -> &Self::Target {
        &self.vmas
    }
}

impl<'a, T, P: Platform> Iter<'a, T, P> {
    /// The VMAs in `range` from the one before `cursor` on.
    ///
    /// # Safety
    ///
    /// The cursor is in the tree of an `AddressSpace<T, P>` whose data does not change for `'a`.
    #[inline]
    pub(super) unsafe fn new(cursor: Cursor<'a>, range: Range<usize>) -> Self {
        let first = cursor.previous().filter(|(vma, _)| vma.end > range.start);
        Self { first, cursor, rest: range, vmas: PhantomData }
    }
}

impl<'a, T, P: Platform> Iterator for Iter<'a, T, P> {
    type Item = (Range<usize>, &'a T);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let (range, item) = self.first.take().or_else(|| self.cursor.advance())?;
        self.rest.start = range.end;
        // SAFETY: the contract of `new`; a VMA in the tree has data.
        let data = unsafe { &*item.cast::<Vma<T, P>>().as_ref().data() };
        (range.start < self.rest.end).then_some((range, data))
    }
}

impl<T, P: Platform> FusedIterator for Iter<'_, T, P> {}

impl<'a, T, P: Platform> IntoIterator for &'a Vmas<'_, T, P> {
    type Item = (Range<usize>, &'a T);
    type IntoIter = Iter<'a, T, P>;

    fn into_iter(self) -> Iter<'a, T, P> {
        self.iter()
    }
}

/// Writes a VMA as a process's maps file has it.
pub(super) fn maps_line(
    f: &mut fmt::Formatter<'_>,
    range: Range<usize>,
    data: &dyn fmt::Debug,
) -> fmt::Result {
    write!(f, "{:08x}-{:08x} {data:?}", range.start, range.end)
}

impl<T: fmt::Debug, P: Platform> fmt::Debug for Vmas<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|(range, data)| {
            maps_line(f, range, data)?;
            f.write_str("\n")
        })
    }
}

impl<T: fmt::Debug, P: Platform> fmt::Debug for ReadGuard<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.vmas.fmt(f)
    }
}

impl<T, P: Platform> fmt::Debug for Iter<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("rest", &self.rest).finish_non_exhaustive()
    }
}

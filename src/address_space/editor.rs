// SPDX-License-Identifier: MIT OR Apache-2.0

//! The single steps of a change to the map, each safe in any order.
//!
//! A step names a VMA by an address in it, and panics if the VMA is not locked as it should be.
//! None runs a hook of the kernel's while the map is half changed.

use core::ops::Range;
use core::ptr::NonNull;

use super::heap::Heap;
use super::lock::Patience;
use super::mapping::Hooks;
use super::space::Ledger;
use super::tree::Writer;
use super::vma::Vma;
use super::{AddressSpace, Error, Iter, Mapping, ReadGuard, Vmas};
use crate::Platform;

/// The holder of a space's write lock.
pub(super) struct Editor<'a, T, P: Platform> {
    /// Dropped before `lock`, so that no stamp is current while the space is unlocked.
    section: WriteSection<'a, T, P>,
    lock: crate::WriteGuard<'a, P>,
    patience: Patience<'a>,
}

/// Unlocks every VMA when it ends.
struct WriteSection<'a, T, P: Platform> {
    vmas: Vmas<'a, T, P>,
    tree: Writer<'a, P>,
}

impl<T, P: Platform> WriteSection<'_, T, P> {
    #[cold]
    fn erase_stamps(&self) {
        let mut cursor = self.tree.seek(0);
        let first = cursor.previous();
        for (_, item) in first.into_iter().chain(core::iter::from_fn(|| cursor.advance())) {
            // SAFETY: the tree's items are live VMAs.
            unsafe { item.cast::<Vma<T, P>>().as_ref() }.erase_stamp();
        }
    }
}

impl<T, P: Platform> Drop for WriteSection<'_, T, P> {
    #[inline]
    fn drop(&mut self) {
        self.vmas.space.sequence.advance(|| self.erase_stamps());
        self.tree.heap.retire();
    }
}

impl<'a, T, P: Platform> Editor<'a, T, P> {
    #[inline]
    pub(super) fn lock(
        space: &'a AddressSpace<T, P>,
        patience: Patience<'a>,
    ) -> Result<Self, Error> {
        let lock = space.lock.write(patience)?;
        let heap = Heap::new(space.shared.rcu, patience.waiting());
        // SAFETY: the editor keeps the write lock, and changes the map only through `&mut self`.
        let (vmas, tree) =
            unsafe { (Vmas::new(space), space.shared.tree.writer(&space.moves, heap)) };
        Ok(Self { section: WriteSection { vmas, tree }, lock, patience })
    }

    pub(super) fn downgrade(self) -> ReadGuard<'a, T, P> {
        let space = self.space();
        drop(self.section);
        let lock = self.lock.downgrade().expect("the space's lock is always attached");
        // SAFETY: the lock is this space's.
        unsafe { ReadGuard::new(space, lock) }
    }

    #[inline]
    pub(super) fn space(&self) -> &'a AddressSpace<T, P> {
        self.section.vmas.space
    }

    #[inline]
    pub(super) fn vmas(&self) -> &Vmas<'a, T, P> {
        &self.section.vmas
    }

    pub(super) fn patience(&self) -> Patience<'a> {
        self.patience
    }

    /// Tells the space the hooks of `T`, before it gets a VMA.
    #[inline]
    pub(super) fn learn_hooks(&mut self)
    where
        T: Mapping,
    {
        self.ledger().hooks = Hooks::KNOWN;
    }

    /// Keeps a long operation from piling up dead memory. It may call the platform.
    #[inline]
    pub(super) fn retire_if_many(&mut self) {
        self.section.tree.heap.retire_if_many();
    }

    #[inline]
    fn ledger(&mut self) -> &mut Ledger<T, P> {
        self.ledger_and_heap().0
    }

    #[inline]
    fn ledger_and_heap(&mut self) -> (&mut Ledger<T, P>, &mut Heap<'a, P>) {
        // SAFETY: the write lock is held, and `&mut self` excludes the borrowers of `vmas`.
        (unsafe { &mut *self.space().ledger.get() }, &mut self.section.tree.heap)
    }

    /// As [`Vmas::overlapping`]. Later steps at `range.start` need no search of their own.
    #[inline]
    pub(super) fn overlapping(&self, range: Range<usize>) -> Iter<'_, T, P> {
        self.near(range.start, range)
    }

    /// The VMAs in `range`, from the last one that starts at or below `address`.
    #[inline]
    pub(super) fn near(&self, address: usize, range: Range<usize>) -> Iter<'_, T, P> {
        // SAFETY: the cursor is in this space's tree, and data changes only through `&mut self`.
        unsafe { Iter::new(self.section.tree.seek(address), range) }
    }

    #[inline]
    fn find(&self, address: usize) -> NonNull<Vma<T, P>> {
        self.section.tree.seek(address).previous().expect("the address is mapped").1.cast()
    }

    /// A VMA whose range and data are this editor's alone.
    #[inline]
    fn find_locked(&self, address: usize) -> NonNull<Vma<T, P>> {
        let vma = self.find(address);
        // SAFETY: the tree's items are live VMAs.
        let locked = unsafe { vma.as_ref() }.is_write_locked(&self.space().sequence);
        assert!(locked, "a VMA is locked before it is changed");
        vma
    }

    /// Write-locks a VMA until the space is unlocked.
    #[inline]
    pub(super) fn lock_vma(&mut self, address: usize) -> Result<(), Error> {
        // SAFETY: the tree's items are live VMAs, and only this editor can remove one.
        unsafe { self.find(address).as_ref() }.write_lock(&self.space().sequence, self.patience)
    }

    #[inline]
    pub(super) fn data_mut(&mut self, address: usize) -> &mut T {
        // SAFETY: no reader uses a locked VMA's data, and the lock outlasts this borrow.
        unsafe { &mut *self.find_locked(address).as_ref().data() }
    }

    /// Moves the ends of a locked VMA, within the free space around it.
    pub(super) fn set_range(&mut self, address: usize, range: Range<usize>) {
        // SAFETY: the tree's items are live VMAs.
        unsafe { self.find_locked(address).as_ref() }.set_range(&range);
        self.section.tree.resize(address, range);
    }

    /// Allocates all that an [`insert`](Self::insert) at `start` needs. It lasts until a removal.
    #[inline]
    pub(super) fn reserve(&mut self, start: usize) -> Result<(), Error> {
        let hits = &self.space().shared.hits;
        let (ledger, heap) = self.ledger_and_heap();
        ledger.spares.reserve(hits, heap)?;
        Ok(self.section.tree.reserve(start)?)
    }

    /// Adds a locked VMA in a free range.
    #[inline]
    pub(super) fn insert(&mut self, range: Range<usize>, data: T) {
        let ledger = self.ledger();
        let spare = ledger.spares.pop().expect("a VMA is reserved first");
        ledger.vmas += 1;
        // SAFETY: a spare is live and detached, so it has no data and no reader.
        let vma = unsafe {
            spare.as_ref().data().write(data);
            spare.as_ref()
        };
        vma.set_range(&range);
        vma.attach(&self.space().sequence);
        self.section.tree.insert(range, spare.cast());
    }

    /// Takes a locked VMA out of the map.
    #[inline]
    pub(super) fn remove(&mut self, address: usize) -> T {
        let vma = self.find_locked(address);
        self.section.tree.remove(address);
        // SAFETY: the VMA has left the tree, and is live until it is recycled.
        unsafe {
            vma.as_ref().detach();
            self.recycle(vma)
        }
    }

    /// Takes out the VMA that has just this range, if no fault is in it. It needs no lock: the
    /// faults that come later find it detached, and wait for the space's.
    #[inline]
    pub(super) fn try_remove(&mut self, range: &Range<usize>) -> Option<T> {
        let (found, item) = self.section.tree.seek(range.start).previous()?;
        let vma = item.cast::<Vma<T, P>>();
        // SAFETY: the tree's items are live VMAs.
        if found != *range || !unsafe { vma.as_ref() }.lock.try_detach() {
            return None;
        }
        self.section.tree.remove(range.start);
        // SAFETY: the VMA is detached, and has left the tree.
        Some(unsafe { self.recycle(vma) })
    }

    /// Takes the data of a VMA, and gives up the rest.
    ///
    /// # Safety
    ///
    /// It has just left this space's tree, and is detached.
    #[inline]
    unsafe fn recycle(&mut self, vma: NonNull<Vma<T, P>>) -> T {
        let hits = &self.space().shared.hits;
        let (ledger, heap) = self.ledger_and_heap();
        ledger.vmas -= 1;
        // SAFETY: the caller's contract; a detached VMA has no reader.
        unsafe {
            let data = vma.as_ref().data().read();
            ledger.spares.recycle(vma, hits, heap);
            data
        }
    }
}

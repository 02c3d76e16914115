// SPDX-License-Identifier: MIT OR Apache-2.0

//! One VMA, and the stamps that write-lock it.
//!
//! A writer drains a VMA's readers and stamps it with the space's sequence number. While the stamp
//! is current, a reader may hold a count, but only to find that out. The first reader to find a
//! stamp out of date erases it, so later ones do not load the sequence, which every writer changes.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ops::Range;

use super::heap::Words;
use super::lock::Patience;
use super::stats::VmaHits;
use super::Error;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, fence, AtomicU32, MODELLED};
use crate::platform::{relax, Platform};
use crate::VmRefcnt;

/// The stamp that is never current.
const UNSTAMPED: u32 = 0;

/// The sequence wraps after this number: seldom enough that the walk over the VMAs costs nothing,
/// and soon enough that tests go through it.
const LAST: u32 = if MODELLED { 4 } else { 1 << 24 };

/// The number of the write section that is under way, or of the next one.
pub(super) struct Sequence(AtomicU32);

impl Sequence {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self(AtomicU32::new(UNSTAMPED + 1))
        }
    }

    /// The number, for the holder of the space's write lock.
    #[inline]
    pub(super) fn current(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// Unlocks every VMA. Before a number is used again, `erase_stamps` must erase them all.
    #[inline]
    pub(super) fn advance(&self, erase_stamps: impl FnOnce()) {
        let mut next = self.current() + 1;
        if next > LAST {
            erase_stamps();
            next = UNSTAMPED + 1;
        }
        // Release: pairs with the acquire of the sequence in `Vma::is_released`.
        self.0.store(next, Release);
    }
}

/// Aligned so that faults in different VMAs share no cache line.
///
/// `bounds` and `data` may be read under the space's lock, or with a count on `lock` after
/// [`is_released`](Self::is_released). The space's writer may change them while the VMA is detached
/// or its stamp is current. `data` is initialised exactly while the VMA is attached.
#[repr(C, align(64))]
pub(super) struct Vma<T, P: Platform> {
    bounds: Words,
    pub(super) lock: VmRefcnt<P>,
    stamp: AtomicU32,
    pub(super) hits: VmaHits,
    data: UnsafeCell<MaybeUninit<T>>,
}

impl<T, P: Platform> Vma<T, P> {
    pub(super) fn detached() -> Self {
        Self {
            bounds: Words::new(),
            lock: VmRefcnt::detached(),
            stamp: AtomicU32::new(UNSTAMPED),
            hits: VmaHits::new(),
            data: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    #[inline]
    pub(super) fn range(&self) -> Range<usize> {
        let (start, end) = self.bounds.get();
        start..end
    }

    #[inline]
    pub(super) fn set_range(&self, range: &Range<usize>) {
        self.bounds.set((range.start, range.end));
    }

    #[inline]
    pub(super) fn data(&self) -> *mut T {
        self.data.get().cast()
    }

    /// Whether no writer has this VMA. The caller holds a count, so none can stamp it meanwhile.
    #[inline]
    pub(super) fn is_released(&self, sequence: &Sequence) -> bool {
        // Acquire: pairs with the release in `erase_stamp`.
        let stamp = self.stamp.load(Acquire);
        if stamp != UNSTAMPED {
            // Acquire: pairs with the release in `Sequence::advance`.
            if stamp == sequence.0.load(Acquire) {
                return false;
            }
            self.erase_stamp();
        }
        true
    }

    /// Whether the caller's count is the only one. Until it is given up, no other reader finds so.
    #[inline]
    pub(super) fn has_one_reader(&self) -> bool {
        let is_alone = self.lock.raw() == 2;
        // Pairs with the release in `ReadGuard::drop`, of a reader that left after this one came.
        fence(Acquire);
        is_alone
    }

    #[inline]
    pub(super) fn erase_stamp(&self) {
        // Release: pairs with the acquire of the stamp in `is_released`, and passes on what the
        // last writer did.
        self.stamp.store(UNSTAMPED, Release);
    }

    #[inline]
    pub(super) fn is_write_locked(&self, sequence: &Sequence) -> bool {
        self.stamp.load(Relaxed) == sequence.current()
    }

    /// Waits for the readers, and keeps new ones out until the sequence advances.
    #[inline]
    #[doc(alias = "vma_start_write")]
    pub(super) fn write_lock(
        &self,
        sequence: &Sequence,
        patience: Patience<'_>,
    ) -> Result<(), Error> {
        if !self.is_write_locked(sequence) {
            let _drained = patience.write(&self.lock)?;
            self.stamp.store(sequence.current(), Relaxed);
        }
        Ok(())
    }

    /// Admits readers to a detached VMA, which they find write-locked.
    #[inline]
    pub(super) fn attach(&self, sequence: &Sequence) {
        self.stamp.store(sequence.current(), Relaxed);
        self.lock.attach();
    }

    /// Turns readers away from a write-locked VMA that has left the tree.
    #[inline]
    pub(super) fn detach(&self) {
        // Readers only compare stamps. Each is inside a read section and no new one can find the
        // VMA, so the spin is short.
        while !self.lock.try_detach() {
            relax::<P>();
        }
    }
}

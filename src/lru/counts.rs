// SPDX-License-Identifier: MIT OR Apache-2.0

//! How many frames an LRU has, counted where no two CPUs meet.

#![forbid(unsafe_code)]

use super::{Lru, LruList, Reason};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::page::Kernel;
use crate::platform::Section;
use crate::sync::SeatedHold;

/// One CPU's share of one list's count. Only the wrapping sum over all CPUs has meaning.
///
/// The two hot paths each have a word under a lock that they hold anyway, and so need no locked
/// instruction.
pub(super) struct Counts {
    /// Under the lock of the CPU's buffers.
    buffered: AtomicUsize,
    /// Under the CPU's seat in the list lock.
    unlinked: AtomicUsize,
    others: AtomicUsize,
}

/// Adds `amount` to a word that only the caller may write just now.
#[inline]
pub(super) fn add_alone(word: &AtomicUsize, amount: usize) {
    word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Counts {
    const_fn! {
        pub(super) const fn new() -> Self {
            let (buffered, unlinked) = (AtomicUsize::new(0), AtomicUsize::new(0));
            Self { buffered, unlinked, others: AtomicUsize::new(0) }
        }
    }

    /// For the holder of the lock of this CPU's buffers.
    #[inline]
    pub(super) fn buffered(&self, frames: usize) {
        add_alone(&self.buffered, frames);
    }

    #[inline]
    pub(super) fn unlinked(&self, frames: usize, _: &SeatedHold<'_>) {
        add_alone(&self.unlinked, frames);
    }

    fn net(&self) -> usize {
        let joined = self.buffered.load(Relaxed).wrapping_add(self.others.load(Relaxed));
        joined.wrapping_sub(self.unlinked.load(Relaxed))
    }
}

/// The frames that reclaim does not scan, by the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAside {
    /// Held or locked. They come back when they are unlocked, or their last holder goes.
    pub held: usize,
    /// Their write has failed.
    pub failed: usize,
    /// In no cache, and given no swap slot.
    pub unbacked: usize,
    /// A hook has declined to write them.
    pub declined: usize,
    /// Waiting for their turn to be written.
    pub dirty: usize,
    /// Kept by [`set_unevictable`](crate::page::PageHandle::set_unevictable).
    pub unevictable: usize,
}

impl<K: Kernel> Lru<K> {
    /// How many frames are on `list` or in its buffers. It is exact while nothing changes.
    ///
    /// Of the frames that are [set aside](Self::set_aside), `dirty` ones count as inactive,
    /// `unevictable` ones not at all, and the others as active.
    pub fn frames(&self, list: LruList) -> usize {
        let aside = Reason::of(list).map(|reason| self.aside_frames(reason));
        self.listed_frames(list) + aside.sum::<usize>()
    }

    /// How many frames are set aside. It is exact while nothing changes.
    pub fn set_aside(&self) -> SetAside {
        SetAside {
            held: self.aside_frames(Reason::Held),
            failed: self.aside_frames(Reason::Failed),
            unbacked: self.aside_frames(Reason::Unbacked),
            declined: self.aside_frames(Reason::Declined),
            dirty: self.aside_frames(Reason::Dirty),
            unevictable: self.aside_frames(Reason::Unevictable),
        }
    }

    /// As [`frames`](Self::frames), without those that are set aside.
    pub(crate) fn listed_frames(&self, list: LruList) -> usize {
        let counts = self.cpus.iter().map(|slot| slot.counts[list as usize].net());
        // A removal may be seen before its add.
        (counts.fold(0, usize::wrapping_add) as isize).max(0) as usize
    }

    /// This CPU's share of the count of `list`.
    #[inline]
    pub(super) fn counts(&self, list: LruList, section: &Section<K::Platform>) -> &Counts {
        &self.cpus.get(section.cpu()).counts[list as usize]
    }

    /// Counts `frames` as having joined `list`; a wrapped negative number, as having left it.
    #[inline]
    pub(super) fn account(&self, list: LruList, frames: usize, section: &Section<K::Platform>) {
        if frames != 0 {
            self.counts(list, section).others.fetch_add(frames, Relaxed);
        }
    }
}

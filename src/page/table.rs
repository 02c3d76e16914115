// SPDX-License-Identifier: MIT OR Apache-2.0

//! The table of descriptors: where a page's life begins and ends.

use core::{fmt, mem, ptr};

use super::flags::{CLAIMED, ORDER_SHIFT};
use super::{Page, PageHandle};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::{cmpxchg_acquire, smp_store_release};
use crate::{GetError, Platform};

/// The highest order of a compound page: 1 GiB of 4 KiB frames.
pub const MAX_ORDER: u32 = 18;

/// What pages need from the kernel that owns their frames.
pub trait Kernel: Sized + Sync + 'static {
    /// Its interrupt masking, CPU numbers and sleeping.
    type Platform: Platform;

    /// Its own data in each descriptor.
    type PageData: Send + Sync;

    /// Takes back frames whose last handle has gone. They can be claimed again at once.
    ///
    /// It runs wherever that handle was dropped, outside any section of the crate's. A lookup can
    /// drop one too, so it must be fit for an interrupt if interrupts use pages.
    fn release(&self, frames: Frames);

    /// Takes back several pages at once. The default calls [`release`](Self::release) on each.
    fn release_batch(&self, batch: &[Frames]) {
        batch.iter().for_each(|&frames| self.release(frames));
    }
}

/// The frames of one page: `2^order` of them, from an aligned frame number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frames {
    pub(super) pfn: usize,
    pub(super) order: u32,
}

impl Frames {
    /// The number of the first frame.
    #[inline]
    pub fn pfn(&self) -> usize {
        self.pfn
    }

    /// The page's order.
    #[inline]
    pub fn order(&self) -> u32 {
        self.order
    }

    /// How many frames there are.
    #[inline]
    pub fn count(&self) -> usize {
        1 << self.order
    }
}

/// Why a table gave no handle. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FrameError {
    /// A frame is outside the table, or the order is above [`MAX_ORDER`].
    OutOfBounds,
    /// The frame number is not a multiple of the page's size.
    Misaligned,
    /// A frame is already claimed.
    InUse,
    /// The frame is not claimed from this table, or is frozen for a moment.
    Free,
    /// The page has too many references.
    Overflow,
}

/// The descriptors of one run of frames, and the kernel that gets those frames back.
///
/// Descriptors are never deallocated, which is what lets a stale pointer try a page's count. A
/// kernel with holes in its memory uses a table for each run; LRUs and caches may mix them.
#[doc(alias = "mem_map")]
pub struct FrameTable<K: Kernel> {
    kernel: K,
    first_pfn: usize,
    pages: &'static [Page<K>],
}

impl<K: Kernel> FrameTable<K> {
    /// A table in which `pages[i]` describes frame `first_pfn + i`.
    ///
    /// # Panics
    ///
    /// If the frame numbers do not fit a `usize`.
    pub const fn new(kernel: K, first_pfn: usize, pages: &'static [Page<K>]) -> Self {
        assert!(first_pfn.checked_add(pages.len()).is_some(), "FrameTable misuse: the range wraps");
        Self { kernel, first_pfn, pages }
    }

    /// The kernel that the table was made with.
    #[inline]
    pub fn kernel(&self) -> &K {
        &self.kernel
    }

    /// The frame numbers that the table covers.
    pub fn pfns(&self) -> core::ops::Range<usize> {
        self.first_pfn..self.first_pfn + self.pages.len()
    }

    /// The descriptors of `frames`.
    #[inline]
    fn run(&self, frames: Frames) -> Option<&'static [Page<K>]> {
        self.pages.get(frames.pfn.checked_sub(self.first_pfn)?..)?.get(..frames.count())
    }

    /// Starts a page on the `2^order` free frames from `pfn`, and returns its only handle. It has no
    /// flags set, and the kernel's data is as the last user left it.
    ///
    /// # Errors
    ///
    /// [`OutOfBounds`](FrameError::OutOfBounds), [`Misaligned`](FrameError::Misaligned) or
    /// [`InUse`](FrameError::InUse).
    #[inline]
    pub fn claim(&'static self, pfn: usize, order: u32) -> Result<PageHandle<K>, FrameError> {
        self.reserve(pfn, order).map(PageHandle::first)
    }

    /// As [`claim`](Self::claim), but first replaces the kernel's data.
    ///
    /// # Errors
    ///
    /// As [`claim`](Self::claim).
    #[inline]
    pub fn claim_with(
        &'static self,
        pfn: usize,
        order: u32,
        data: K::PageData,
    ) -> Result<PageHandle<K>, FrameError> {
        let head = self.reserve(pfn, order)?;
        // SAFETY: the page is ours and has no references, so nothing else reaches its data.
        let old = mem::replace(unsafe { &mut *head.data.get() }, data);
        let page = PageHandle::first(head);
        drop(old);
        Ok(page)
    }

    /// Marks all the frames as claimed, or none, and returns the head.
    #[inline]
    fn reserve(&'static self, pfn: usize, order: u32) -> Result<&'static Page<K>, FrameError> {
        let run = (order <= MAX_ORDER).then(|| self.run(Frames { pfn, order })).flatten();
        let run = run.ok_or(FrameError::OutOfBounds)?;
        if pfn.trailing_zeros() < order {
            return Err(FrameError::Misaligned);
        }
        for (done, page) in run.iter().enumerate() {
            // Acquire: pairs with the release in `unreserve`.
            if cmpxchg_acquire(&page.flags, 0, CLAIMED | (order << ORDER_SHIFT)).is_err() {
                unreserve(&run[..done]);
                return Err(FrameError::InUse);
            }
        }
        run[0].table.store(ptr::from_ref(self).cast_mut(), Relaxed);
        Ok(&run[0])
    }

    /// A handle to the page that frame `pfn` is part of, without a lock.
    ///
    /// # Errors
    ///
    /// [`OutOfBounds`](FrameError::OutOfBounds), [`Free`](FrameError::Free) or
    /// [`Overflow`](FrameError::Overflow).
    #[inline]
    #[doc(alias("pfn_to_page", "compound_head"))]
    pub fn get(&self, pfn: usize) -> Result<PageHandle<K>, FrameError> {
        let one = |pfn| Some(&self.run(Frames { pfn, order: 0 })?[0]);
        let head_pfn = pfn & !(one(pfn).ok_or(FrameError::OutOfBounds)?.frames() - 1);
        let head = PageHandle::speculate(one(head_pfn).ok_or(FrameError::Free)?);
        let head = head.map_err(|error| match error {
            GetError::Frozen => FrameError::Free,
            GetError::Overflow => FrameError::Overflow,
        })?;
        // The page may have been freed, and its head claimed again as a smaller one. Another table
        // over these descriptors may number them differently.
        let ours = ptr::eq(head.page().table.load(Relaxed), self);
        (ours && pfn - head_pfn < head.page().frames()).then_some(head).ok_or(FrameError::Free)
    }

    /// Takes back the handle that [`PageHandle::into_pfn`] gave up.
    ///
    /// # Safety
    ///
    /// `pfn` comes from `into_pfn` on a page of this table, and is taken back only once.
    ///
    /// # Panics
    ///
    /// If `pfn` is outside the table.
    #[inline]
    pub unsafe fn from_pfn(&self, pfn: usize) -> PageHandle<K> {
        let run = self.run(Frames { pfn, order: 0 });
        // SAFETY: the caller hands us the reference that `into_pfn` kept.
        unsafe { PageHandle::adopt(&run.expect("FrameTable misuse: the frame is not here")[0]) }
    }

    /// The frames of `head`, which was claimed from this table.
    #[inline]
    pub(super) fn frames_of(&self, head: &Page<K>) -> Frames {
        let offset = ptr::from_ref(head).addr() - self.pages.as_ptr().addr();
        Frames { pfn: self.first_pfn + offset / size_of::<Page<K>>(), order: head.order() }
    }

    /// Lets the frames of a page without references, which is on no LRU, be claimed again.
    #[inline]
    pub(super) fn vacate(&self, head: &Page<K>) -> Frames {
        let frames = self.frames_of(head);
        match frames.order {
            0 => unreserve(core::slice::from_ref(head)),
            _ => unreserve(self.run(frames).unwrap_or_default()),
        }
        frames
    }
}

#[inline]
fn unreserve<K: Kernel>(run: &[Page<K>]) {
    // Release: pairs with the acquire in `reserve`.
    run.iter().for_each(|page| smp_store_release(&page.flags, 0));
}

impl<K: Kernel> fmt::Debug for FrameTable<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FrameTable").field("pfns", &self.pfns()).finish_non_exhaustive()
    }
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfBounds => "the frames are outside the table",
            Self::Misaligned => "the frame number is not aligned to the page's order",
            Self::InUse => "a frame is already in use",
            Self::Free => "the frame is free",
            Self::Overflow => "the page has too many references",
        })
    }
}

impl core::error::Error for FrameError {}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! One counted reference to a page.

use core::{fmt, mem, ptr};

use super::flags::{DIRTY, LOCKED, REFERENCED, UNEVICTABLE, UPTODATE, WRITTEN};
use super::release::{put, release};
use super::{Frames, Kernel, Page};
use crate::arch::atomic::Ordering::Release;
use crate::arch::smp_load_acquire;
use crate::GetError;

/// A reference to a page, one pointer wide. For a compound page it is to the head.
///
/// Dropping the last one takes the page off its LRU and calls [`Kernel::release`]. Handles are
/// equal if they are to the same page.
#[repr(transparent)]
pub struct PageHandle<K: Kernel> {
    /// Invariant: one of its references is ours.
    page: &'static Page<K>,
}

impl<K: Kernel> PageHandle<K> {
    /// Brings a page that the caller has just reserved to life.
    #[inline]
    pub(super) fn first(page: &'static Page<K>) -> Self {
        assert!(page.refs.revive(1), "an unclaimed page has no references");
        Self { page }
    }

    /// A handle to whatever life of `page` is current.
    #[inline]
    pub(crate) fn speculate(page: &'static Page<K>) -> Result<Self, GetError> {
        page.refs.get_speculative().map(|()| Self { page })
    }

    /// # Safety
    ///
    /// The caller hands over one reference to `page`.
    #[inline]
    pub(crate) unsafe fn adopt(page: &'static Page<K>) -> Self {
        Self { page }
    }

    /// Gives the reference to the caller.
    #[inline]
    pub(crate) fn leak(self) -> &'static Page<K> {
        mem::ManuallyDrop::new(self).page
    }

    #[inline]
    pub(crate) fn page(&self) -> &'static Page<K> {
        self.page
    }

    /// Another handle to the page. `clone` does the same, but panics on the error.
    ///
    /// # Errors
    ///
    /// [`GetError::Overflow`] at [`PageRef::MAX`](crate::PageRef::MAX) references.
    #[inline]
    pub fn try_clone(&self) -> Result<Self, GetError> {
        self.page.refs.get().map(|()| Self { page: self.page })
    }

    /// The page's frames.
    #[inline]
    pub fn frames(&self) -> Frames {
        // SAFETY: we have a reference.
        unsafe { self.page.table() }.frames_of(self.page)
    }

    /// The number of the page's first frame.
    #[inline]
    pub fn pfn(&self) -> usize {
        self.frames().pfn()
    }

    /// Leaves the reference to a page-table entry or a device, which keeps only the frame number.
    /// [`FrameTable::from_pfn`](super::FrameTable::from_pfn) takes it back.
    #[inline]
    #[must_use = "the page leaks unless the number is taken back"]
    pub fn into_pfn(self) -> usize {
        mem::ManuallyDrop::new(self).pfn()
    }

    /// The number of references. 1 proves that this handle is the only user, so a driver may
    /// recycle its buffer. More proves nothing, since a stale lookup can raise it for a moment.
    #[inline]
    pub fn ref_count(&self) -> u32 {
        self.page.refs.count()
    }

    /// The kernel's own data.
    #[inline]
    pub fn data(&self) -> &K::PageData {
        // SAFETY: it changes only while there is no handle, or one that is borrowed mutably.
        unsafe { &*self.page.data.get() }
    }

    /// Calls `change` on the kernel's data if this is the only reference, and keeps it so
    /// meanwhile. A stale lookup can make it fail for a moment.
    #[must_use = "`None` means that `change` did not run"]
    pub fn with_data_mut<R>(&mut self, change: impl FnOnce(&mut K::PageData) -> R) -> Option<R> {
        // No cache holds the page, so no lookup spins on it however long `change` takes.
        let _frozen = self.page.refs.freeze(1)?;
        // SAFETY: this is the only handle, it is borrowed mutably, and no other can be made.
        Some(change(unsafe { &mut *self.page.data.get() }))
    }

    /// Whether the frame holds its data. If so, the caller sees that data.
    #[inline]
    pub fn is_uptodate(&self) -> bool {
        // Acquire: pairs with the release in `mark_uptodate`.
        smp_load_acquire(&self.page.flags) & UPTODATE != 0
    }

    /// Says that the frame now holds its data.
    #[inline]
    pub fn mark_uptodate(&self) {
        // Release: pairs with the acquires in `is_uptodate` and `LockedPage::migrate`.
        self.page.flags.fetch_or(UPTODATE | WRITTEN, Release);
    }

    /// Whether the page has been written since its last write-back began.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.page.has(DIRTY)
    }

    /// Whether the page has been accessed since the LRU last looked.
    #[inline]
    pub fn is_referenced(&self) -> bool {
        self.page.has(REFERENCED)
    }

    /// Whether [`set_unevictable`](Self::set_unevictable) keeps the page in memory.
    #[inline]
    pub fn is_unevictable(&self) -> bool {
        self.page.has(UNEVICTABLE)
    }

    /// Whether someone has the page's lock just now.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.page.has(LOCKED)
    }
}

impl<K: Kernel> Clone for PageHandle<K> {
    #[inline]
    #[track_caller]
    fn clone(&self) -> Self {
        self.try_clone().expect("PageHandle misuse: clone at PageRef::MAX references")
    }
}

impl<K: Kernel> Drop for PageHandle<K> {
    #[inline]
    fn drop(&mut self) {
        if put(self.page) {
            // SAFETY: ours was the last put.
            unsafe { release(self.page) };
        }
    }
}

impl<K: Kernel> PartialEq for PageHandle<K> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self.page, other.page)
    }
}

impl<K: Kernel> Eq for PageHandle<K> {}

impl<K: Kernel> fmt::Debug for PageHandle<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageHandle")
            .field("pfn", &self.pfn())
            .field("order", &self.page.order())
            .field("refs", &self.ref_count())
            .finish_non_exhaustive()
    }
}

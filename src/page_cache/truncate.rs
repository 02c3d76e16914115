// SPDX-License-Identifier: MIT OR Apache-2.0

//! Taking pages out of a cache whoever holds them.

use core::ops::RangeBounds;

use super::fill::{try_for_lock, wait_for_lock, LockFn};
use super::mapping::Garbage;
use super::owner::lock_owner;
use super::{CacheError, PageCache};
use crate::page::{Kernel, LockedPage, PageHandle, Releaser};
use crate::platform::Section;

impl<K: Kernel> LockedPage<K> {
    /// Takes the page out of its cache, dirty or not. Other holders keep their handles, and the
    /// frame is released at the last put.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent) if it is in no cache.
    #[inline]
    #[doc(alias("delete_from_page_cache", "filemap_remove_folio"))]
    pub fn remove_from_cache(&self) -> Result<(), CacheError> {
        let mut garbage = Garbage::new();
        let section = Section::enter();
        let mut locked = lock_owner(self.page(), &section).ok_or(CacheError::Absent)?;
        // SAFETY: that is the page's mapping.
        let cached = unsafe { locked.remove(self.page(), &mut garbage) };
        // We have a handle too, so this put is not the last, and runs no hook.
        drop(cached);
        Ok(())
    }
}

impl<K: Kernel> PageCache<K> {
    /// Takes out the page that covers `index`, dirty or not, once it has that page's lock.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent) or [`Overflow`](CacheError::Overflow).
    #[inline]
    pub fn remove(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        self.remove_with(index, wait_for_lock)
    }

    /// As [`remove`](Self::remove), but it does not sleep.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked).
    #[inline]
    pub fn try_remove(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        self.remove_with(index, try_for_lock)
    }

    #[inline]
    fn remove_with(&self, index: usize, lock: LockFn<K>) -> Result<PageHandle<K>, CacheError> {
        loop {
            let page = lock(self.get(index)?)?;
            if self.holds(index, &page) && page.remove_from_cache().is_ok() {
                return Ok(page.unlock());
            }
        }
    }

    /// Takes out the pages that lie wholly inside `range`, dirty or not, and returns how many
    /// frames they had. It sleeps for each one's lock. A compound page that sticks out stays.
    ///
    /// The kernel keeps new pages out of the range meanwhile, and unmaps the old ones.
    ///
    /// # Errors
    ///
    /// [`InvalidRange`](CacheError::InvalidRange), or [`Overflow`](CacheError::Overflow) once the
    /// pages before that one are out.
    #[doc(alias = "truncate_inode_pages_range")]
    pub fn truncate(&self, range: impl RangeBounds<usize>) -> Result<usize, CacheError> {
        self.truncate_with(&range, wait_for_lock)
    }

    /// As [`truncate`](Self::truncate), but it does not sleep.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked), once the pages before that one are out.
    pub fn try_truncate(&self, range: impl RangeBounds<usize>) -> Result<usize, CacheError> {
        self.truncate_with(&range, try_for_lock)
    }

    fn truncate_with(
        &self,
        range: &impl RangeBounds<usize>,
        lock: LockFn<K>,
    ) -> Result<usize, CacheError> {
        let (mut releaser, mut frames) = (Releaser::new(), 0);
        for entry in self.range((range.start_bound().cloned(), range.end_bound().cloned())) {
            // Our reference keeps the page from being migrated, so nothing inherits its place.
            let (index, page) = entry?;
            let count = page.page().frames();
            if range.contains(&index) && range.contains(&(index + (count - 1))) {
                let page = page.try_lock().or_else(|page| {
                    // The lock's holder may be waiting for memory.
                    releaser.flush();
                    lock(page)
                })?;
                if self.holds(index, &page) && page.remove_from_cache().is_ok() {
                    frames += count;
                }
                releaser.put(page.unlock());
            }
        }
        Ok(frames)
    }
}

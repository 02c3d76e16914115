// SPDX-License-Identifier: MIT OR Apache-2.0

//! Writing a file out, and waiting until the disk has it.

#![forbid(unsafe_code)]

use core::ops::RangeBounds;

use super::fill::lock;
use super::lookup::bounds;
use super::{CacheError, PageCache, Pages, PendingWrite};
use crate::page::{Kernel, LockedPage};
use crate::platform::Section;
use crate::sync::Waiting;

impl<K: Kernel> PageCache<K> {
    /// Writes the pages in `range` that are dirty now, and waits for those writes and for the ones
    /// that others have started. All of its own are started before it waits for any.
    ///
    /// For each page it calls `protect`, which takes write access away in every page table and TLB,
    /// and then `write`, which finishes the write or hands it on. A failed page is tried once.
    ///
    /// # Errors
    ///
    /// - [`Io`](CacheError::Io) if a [`PendingWrite`] or a write of reclaim's has failed anywhere
    ///   in this cache, during the call or since the last such error. It has tried every page.
    /// - [`InvalidRange`](CacheError::InvalidRange) or [`Overflow`](CacheError::Overflow).
    #[doc(alias = "file_write_and_wait_range")]
    pub fn fsync(
        &self,
        range: impl RangeBounds<usize>,
        protect: impl FnMut(&LockedPage<K>),
        write: impl FnMut(PendingWrite<K>),
    ) -> Result<(), CacheError> {
        self.sync(&range, Waiting::Allowed, protect, write)
    }

    /// As [`fsync`](Self::fsync), but it does not sleep. So it also serves to start write-back.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked), if a page was locked or a write is still under way. A
    /// failure is then left for the next call to report.
    pub fn try_fsync(
        &self,
        range: impl RangeBounds<usize>,
        protect: impl FnMut(&LockedPage<K>),
        write: impl FnMut(PendingWrite<K>),
    ) -> Result<(), CacheError> {
        self.sync(&range, Waiting::Forbidden, protect, write)
    }

    fn sync(
        &self,
        range: &impl RangeBounds<usize>,
        waiting: Waiting,
        mut protect: impl FnMut(&LockedPage<K>),
        mut write: impl FnMut(PendingWrite<K>),
    ) -> Result<(), CacheError> {
        let range = bounds(range)?;
        let Some(store) = self.store() else { return Ok(()) };
        let (walk, reported) = {
            let section = Section::enter();
            let mut locked = store.lock(&section);
            (locked.tree.begin_walk(), locked.reported())
        };
        let pages = || Pages::new(Some(store), Ok(range), Some(walk));
        let mut all_locked = Ok(());
        for entry in pages() {
            let (index, page) = entry?;
            let Ok(page) = lock(page, waiting).map_err(|error| all_locked = Err(error)) else {
                continue;
            };
            let at = page.location().filter(|_| page.is_dirty() && self.holds(index, &page));
            if let Some(at) = at {
                let lru = page.lru();
                let start = || {
                    protect(&page);
                    PendingWrite::begin(page, at, lru).map(&mut write).is_ok()
                };
                match lru {
                    Some(lru) => lru.work(|| (start(), false)),
                    None => start(),
                };
            }
        }
        all_locked?;
        // A page stays listed, with its age, until a write of it has succeeded.
        pages().try_for_each(|entry| lock(entry?.1, waiting).map(drop))?;
        let failures = store.lock(&Section::enter()).report_failures();
        (failures == reported).then_some(()).ok_or(CacheError::Io)
    }
}

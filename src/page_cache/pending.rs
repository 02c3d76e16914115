// SPDX-License-Identifier: MIT OR Apache-2.0

//! A write that outlives the call that starts it.

#![forbid(unsafe_code)]

use core::fmt;

use super::home::lock_owner;
use super::Location;
use crate::lru::{Candidate, Lru, Reason};
use crate::page::{Kernel, LockedPage};
use crate::platform::{insist, Section};

/// A page that is being written. Send it to whatever completes the I/O, an interrupt included, and
/// [`finish`](Self::finish) it there. Dropping it is a failed write.
///
/// It holds the page's lock, so the page is neither evicted nor migrated, and truncation and
/// `fsync` wait. Forgetting it leaves those waiting for good, and
/// [`Lru::allocate`] too once nothing else is left.
#[must_use = "the write fails when this is dropped"]
pub struct PendingWrite<K: Kernel> {
    /// Invariant: it is here until the write has ended.
    page: Option<LockedPage<K>>,
    at: Location,
    /// The LRU that counts this write.
    lru: Option<&'static Lru<K>>,
    succeeded: bool,
}

/// Tells an LRU that a write has ended, once its page is back.
struct Ended<K: Kernel> {
    lru: &'static Lru<K>,
    succeeded: bool,
    announce: bool,
}

impl<K: Kernel> Drop for Ended<K> {
    fn drop(&mut self) {
        self.lru.write_ended(self.succeeded);
        if self.announce {
            self.lru.announce();
        }
    }
}

impl<K: Kernel> PendingWrite<K> {
    /// Starts to write `page` to `at`, unless it is clean. The caller is a worker of `lru`.
    pub(crate) fn begin(
        page: LockedPage<K>,
        at: Location,
        lru: Option<&'static Lru<K>>,
    ) -> Result<Self, LockedPage<K>> {
        if !page.begin_write() {
            return Err(page);
        }
        lru.inspect(|lru| lru.write_started());
        Ok(Self { page: Some(page), at, lru, succeeded: false })
    }

    /// The page to write.
    #[inline]
    pub fn page(&self) -> &LockedPage<K> {
        self.page.as_ref().expect("a write has its page")
    }

    /// Where to write it.
    #[inline]
    pub fn location(&self) -> Location {
        self.at
    }

    /// Ends the write and unlocks the page. If reclaim started it, the page is the next to go.
    ///
    /// Unless it `succeeded`, the page is dirty again and its cache's next
    /// [`fsync`](super::PageCache::fsync) fails.
    #[doc(alias("end_page_writeback", "folio_end_writeback"))]
    pub fn finish(mut self, succeeded: bool) {
        self.succeeded = succeeded;
    }

    /// Ends the write for a worker, who keeps the page.
    pub(crate) fn finish_in_hand(mut self, succeeded: bool, lru: &'static Lru<K>) -> Candidate<K> {
        self.succeeded = succeeded;
        let announce = self.lru.is_some_and(|ours| !core::ptr::eq(ours, lru));
        let _ended = self.lru.map(|lru| Ended { lru, succeeded, announce });
        let page = Candidate::new(lru, self.page.take().expect("a write has its page"));
        self.end(&page);
        page
    }

    fn end(&self, page: &LockedPage<K>) {
        let mut ended = false;
        insist(|| {
            if ended {
                return;
            }
            if !self.succeeded {
                let section = Section::enter();
                if let Some(mut cache) = lock_owner(page.page(), &section) {
                    cache.note_failure();
                };
            }
            // If its cache has been dropped, the page may now belong where nothing was written.
            let written = self.succeeded && page.location() == Some(self.at);
            ended = true;
            page.end_write(written);
        });
    }
}

impl<K: Kernel> Drop for PendingWrite<K> {
    fn drop(&mut self) {
        let Some(page) = self.page.take() else { return };
        let Some(lru) = self.lru else { return self.end(&page) };
        let _ended = Ended { lru, succeeded: self.succeeded, announce: true };
        // A page that `fsync` writes has kept its place, and the candidate leaves that alone.
        let page = Candidate::new(lru, page);
        self.end(&page);
        if !self.succeeded && page.lru().is_none() {
            page.shelve(Reason::Failed);
        }
    }
}

impl<K: Kernel> fmt::Debug for PendingWrite<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingWrite").field("page", self.page()).field("at", &self.at).finish()
    }
}

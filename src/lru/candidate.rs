// SPDX-License-Identifier: MIT OR Apache-2.0

//! A page that reclaim has in hand, and each place that it can go from there.

use core::ops::Deref;

use super::lists::End;
use super::place::{Place, Stage};
use super::{Isolated, Lru, LruList, Reason};
use crate::page::{Kernel, LockedPage, PageHandle};
use crate::platform::{insist, Section};

/// A locked page that has left its LRU. Dropping it makes the page the next to be reclaimed, unless
/// a holder has put it on an LRU meanwhile.
pub(crate) struct Candidate<K: Kernel> {
    /// Invariant: it is here until a method consumes the candidate or the page is evicted.
    page: Option<LockedPage<K>>,
    lru: &'static Lru<K>,
    hold: Hold,
}

/// A whole word, since moving a candidate with padding in it stalls on its own stores.
#[derive(Clone, Copy, PartialEq)]
#[repr(usize)]
enum Hold {
    /// The page's place is still `Isolated`, and ours.
    Reserved,
    /// The page is on no LRU, unless a holder has added it.
    Loose,
}

/// The pages that get another round, on their way to the hot ends in one splice each.
pub(crate) struct Kept<K: Kernel>([Isolated<K>; 2]);

impl<K: Kernel> Kept<K> {
    pub(crate) fn new(lru: &'static Lru<K>) -> Self {
        Self([LruList::Inactive, LruList::Active].map(|list| Isolated::new(lru, list, End::Hot)))
    }

    /// Puts them on their lists, and says whether there were any.
    pub(crate) fn flush(&mut self) -> bool {
        self.0[0].flush() | self.0[1].flush()
    }
}

impl<K: Kernel> Isolated<K> {
    /// The coldest page. If somebody has its lock it is set aside, and the error is its size.
    #[inline(always)]
    pub(crate) fn next_candidate(&mut self) -> Option<Result<Candidate<K>, usize>> {
        let (lru, _) = self.origin();
        Some(match self.pop()?.try_lock() {
            Ok(page) => Ok(Candidate { page: Some(page), lru, hold: Hold::Reserved }),
            Err(page) => {
                // SAFETY: the page is isolated by us. Only `enter` can unwind, before it is not.
                insist(|| unsafe {
                    lru.shelve(page.page(), true, Reason::Held, &Section::enter())
                });
                Err(page.page().frames())
            }
        })
    }
}

impl<K: Kernel> Candidate<K> {
    /// For a page that was a candidate before it was written.
    pub(crate) fn new(lru: &'static Lru<K>, page: LockedPage<K>) -> Self {
        Self { page: Some(page), lru, hold: Hold::Loose }
    }

    /// Lets the page's holders put it on an LRU, as they may while a hook works on it.
    #[inline]
    pub(crate) fn unreserve(&mut self) {
        if core::mem::replace(&mut self.hold, Hold::Loose) == Hold::Reserved {
            self.page().place.set(None);
        }
    }

    /// The page, for an eviction to take. After that the candidate can only be dropped.
    #[inline]
    pub(crate) fn slot(&mut self) -> &mut Option<LockedPage<K>> {
        self.unreserve();
        &mut self.page
    }

    /// The page, on no LRU.
    #[inline]
    pub(crate) fn into_page(mut self) -> LockedPage<K> {
        self.unreserve();
        self.take()
    }

    #[inline]
    fn is_reserved(&self) -> bool {
        self.hold == Hold::Reserved
    }

    #[inline]
    fn take(&mut self) -> LockedPage<K> {
        self.page.take().expect("a candidate has its page")
    }

    /// Sends the page to the hot end of `list`, without the flags in `forget`.
    #[inline]
    pub(crate) fn keep(mut self, list: LruList, forget: u32, kept: &mut Kept<K>) {
        let isolated = Place::new(self.lru, list, Stage::Isolated, 0);
        let ours = self.page().place.assign(self.is_reserved(), isolated);
        if ours {
            // SAFETY: the place is `Isolated` and ours, and this unlock does not unwind.
            unsafe { kept.0[list as usize].push(self.take().unlock_unwatched(forget)) };
        } else {
            drop(self.take());
        }
    }

    /// Sets the page aside.
    pub(crate) fn shelve(mut self, reason: Reason) {
        let section = Section::enter();
        // SAFETY: that is what the hold says, and we take the page before anything can unwind.
        unsafe { self.lru.shelve(self.page(), self.is_reserved(), reason, &section) };
        let page: PageHandle<K> = self.take().unlock_unwatched(0);
        drop(section);
        drop(page);
    }
}

impl<K: Kernel> Deref for Candidate<K> {
    type Target = LockedPage<K>;

    #[inline]
    fn deref(&self) -> &LockedPage<K> {
        self.page.as_ref().expect("a candidate has its page")
    }
}

impl<K: Kernel> Drop for Candidate<K> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn put_back<K: Kernel>(lru: &'static Lru<K>, page: LockedPage<K>, reserved: bool) {
            let moving = Place::new(lru, LruList::Inactive, Stage::Moving, 0);
            insist(|| {
                let section = Section::enter();
                if page.page().place.assign(reserved, moving) {
                    // SAFETY: the page is moving in our hands.
                    unsafe { lru.link_inactive(page.page(), End::Cold, &section) };
                }
                page.restore(&section);
            });
        }

        if let Some(page) = self.page.take() {
            put_back(self.lru, page, self.is_reserved());
        }
    }
}

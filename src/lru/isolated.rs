// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pages taken from the cold end, for one CPU to work on without a lock.

use core::fmt;
use core::iter::FusedIterator;

use super::lists::End;
use super::place::{Place, Stage};
use super::{Lru, LruList, Reason};
use crate::intrusive::raw::Ring;
use crate::page::{release_pages, Kernel, Page, PageHandle};
use crate::platform::{insist, Section, CHUNK};

/// Pages from the cold end of a list, with a reference to each.
///
/// Iterating gives their handles, coldest first; such a page is on no LRU. Dropping it puts the rest
/// back where they were. Until then, they can be neither added nor removed.
#[must_use = "the pages go back when this is dropped"]
pub struct Isolated<K: Kernel> {
    /// Invariant: each node is a page's whose place is `Isolated`, and to which we have a
    /// reference. The coldest is at the back.
    pages: Ring,
    lru: &'static Lru<K>,
    list: LruList,
    /// Where in that list the pages go back.
    end: End,
}

impl<K: Kernel> Lru<K> {
    /// Takes up to `n` pages from the cold end of `list`, and then of those that are set aside and
    /// [counted](Self::frames) in it. Buffered pages are not among them; see
    /// [`drain`](Self::drain). A page that is being freed or is frozen goes to the hot end instead.
    #[doc(alias = "isolate_lru_pages")]
    pub fn isolate(&'static self, list: LruList, n: usize) -> Isolated<K> {
        let mut isolated = self.isolate_listed(list, n);
        for reason in Reason::of(list) {
            let mut left = self.aside_frames(reason).min(n - isolated.len());
            while left != 0 {
                let chunk = left.min(CHUNK);
                self.isolate_aside(reason, chunk, &mut isolated, &Section::enter_unwinding());
                left -= chunk;
            }
        }
        isolated
    }

    /// As [`isolate`](Self::isolate), without the pages that are set aside.
    pub(crate) fn isolate_listed(&'static self, list: LruList, n: usize) -> Isolated<K> {
        let mut isolated = Isolated::new(self, list, End::Cold);
        let place = Some(Place::new(self, list, Stage::Isolated, 0));
        let mut left = n;
        while left != 0 {
            let section = Section::enter_unwinding();
            let mut lists = self.exclusive(&section);
            let (mut busy, mut frames, before) = (Ring::new(), 0_usize, isolated.len());
            for page in (0..left.min(CHUNK)).map_while(|_| lists.pop_cold(list)) {
                let ring = if page.refs.get_speculative().is_ok() {
                    frames += page.frames();
                    page.place.set(place);
                    &mut isolated.pages
                } else {
                    &mut busy
                };
                // SAFETY: the page is moving in our hands, or isolated by us.
                unsafe { ring.push_front(page.node_ptr()) };
            }
            // Stop at the end of the list, and do not go round a list of busy pages.
            let taken = isolated.len() - before;
            left = if taken != 0 && taken + busy.len() == CHUNK { left - CHUNK } else { 0 };
            // SAFETY: the busy pages are moving in our hands.
            unsafe { lists.link(busy, list, End::Hot) };
            self.account(list, frames.wrapping_neg(), &section);
        }
        isolated
    }
}

impl<K: Kernel> Isolated<K> {
    /// Puts the remaining pages back at the cold end, in their order. Dropping does the same.
    #[doc(alias = "putback_lru_page")]
    pub fn put_back(self) {}

    pub(super) fn new(lru: &'static Lru<K>, list: LruList, end: End) -> Self {
        Self { pages: Ring::new(), lru, list, end }
    }

    pub(super) fn origin(&self) -> (&'static Lru<K>, LruList) {
        (self.lru, self.list)
    }

    /// Takes over `page`, as the hottest.
    ///
    /// # Safety
    ///
    /// Its place is `Isolated`, and the caller's to change.
    #[inline]
    pub(super) unsafe fn push(&mut self, page: PageHandle<K>) {
        // SAFETY: the caller's contract.
        unsafe { self.pages.push_front(page.leak().node_ptr()) };
    }

    /// The coldest page, whose place the caller must change before it lets the handle go.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<PageHandle<K>> {
        // SAFETY: the invariant.
        Some(unsafe { PageHandle::adopt(Page::of_node(self.pages.pop_back()?)) })
    }

    /// Puts back the hottest `CHUNK` pages, and moves our references to `handles`.
    fn put_back_chunk(&mut self, handles: &mut [Option<PageHandle<K>>; CHUNK]) {
        let section = Section::enter_unwinding();
        let (mut chunk, mut frames) = (Ring::new(), 0);
        // SAFETY: the invariant, by which the places and the references are ours to hand on.
        unsafe {
            for handle in handles {
                let Some(node) = self.pages.pop_front() else { break };
                chunk.push_back(node);
                frames += handle.insert(PageHandle::adopt(Page::of_node(node))).page().frames();
            }
            self.lru.account(self.list, frames, &section);
            self.lru.exclusive(&section).link(chunk, self.list, self.end);
        }
    }

    /// Puts every page back, and says whether there was one.
    #[inline]
    pub(crate) fn flush(&mut self) -> bool {
        let any = self.pages.len() != 0;
        insist(|| {
            while self.pages.len() != 0 {
                let mut handles = [const { None }; CHUNK];
                self.put_back_chunk(&mut handles);
                // A put may be the last, which needs the lists, so it comes after their lock.
                release_pages(handles.into_iter().flatten());
            }
        });
        any
    }
}

impl<K: Kernel> Iterator for Isolated<K> {
    type Item = PageHandle<K>;

    #[inline]
    fn next(&mut self) -> Option<PageHandle<K>> {
        self.pop().inspect(|handle| handle.page().place.set(None))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.pages.len(), Some(self.pages.len()))
    }
}

impl<K: Kernel> ExactSizeIterator for Isolated<K> {}

impl<K: Kernel> FusedIterator for Isolated<K> {}

impl<K: Kernel> Drop for Isolated<K> {
    fn drop(&mut self) {
        self.flush();
    }
}

impl<K: Kernel> fmt::Debug for Isolated<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Isolated").field("list", &self.list).field("pages", &self.len()).finish()
    }
}

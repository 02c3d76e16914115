// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pages taken from the cold end, for one CPU to work on without a lock.

use core::fmt;
use core::iter::FusedIterator;

use super::lists::End;
use super::place::{Place, Stage};
use super::{Lru, LruList};
use crate::intrusive::raw::Ring;
use crate::page::{release_pages, Kernel, Page, PageHandle};
use crate::platform::{Section, CHUNK};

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
}

impl<K: Kernel> Lru<K> {
    /// Takes up to `n` pages from the cold end of `list`. Buffered pages are not among them; see
    /// [`drain`](Self::drain). A page that is being freed or is frozen goes to the hot end instead.
    #[doc(alias = "isolate_lru_pages")]
    pub fn isolate(&'static self, list: LruList, n: usize) -> Isolated<K> {
        let mut isolated = Isolated { pages: Ring::new(), lru: self, list };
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

    /// Puts back the hottest `CHUNK` pages, and returns our references to them.
    fn put_back_chunk(&mut self) -> [Option<PageHandle<K>>; CHUNK] {
        let mut handles = [const { None }; CHUNK];
        let section = Section::enter_unwinding();
        let (mut chunk, mut frames) = (Ring::new(), 0);
        // SAFETY: the invariant, by which the places and the references are ours to hand on.
        unsafe {
            for handle in &mut handles {
                let Some(node) = self.pages.pop_front() else { break };
                chunk.push_back(node);
                frames += handle.insert(PageHandle::adopt(Page::of_node(node))).page().frames();
            }
            self.lru.account(self.list, frames, &section);
            self.lru.exclusive(&section).link(chunk, self.list, End::Cold);
        }
        // Before `handles` is the result, which a panic here would leak.
        drop(section);
        handles
    }
}

impl<K: Kernel> Iterator for Isolated<K> {
    type Item = PageHandle<K>;

    #[inline]
    fn next(&mut self) -> Option<PageHandle<K>> {
        // SAFETY: the invariant.
        let handle = unsafe { PageHandle::adopt(Page::of_node(self.pages.pop_back()?)) };
        handle.page().place.set(None);
        Some(handle)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.pages.len(), Some(self.pages.len()))
    }
}

impl<K: Kernel> ExactSizeIterator for Isolated<K> {}

impl<K: Kernel> FusedIterator for Isolated<K> {}

impl<K: Kernel> Drop for Isolated<K> {
    fn drop(&mut self) {
        while self.pages.len() != 0 {
            // A put may be the last, which needs the lists, so it comes after their lock.
            release_pages(self.put_back_chunk().into_iter().flatten());
        }
    }
}

impl<K: Kernel> fmt::Debug for Isolated<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Isolated").field("list", &self.list).field("pages", &self.len()).finish()
    }
}

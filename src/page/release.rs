// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way from a last put to the kernel's allocator, for one page and for many.

use core::{mem, ptr};

use super::flags::WATCHED;
use super::{Frames, Kernel, Page, PageHandle};
use crate::lru;
use crate::platform::{insist, CHUNK};

/// Drops one of the caller's references to `page`, and says whether it was the last.
#[inline]
pub(super) fn put<K: Kernel>(page: &'static Page<K>) -> bool {
    let last = page.refs.put();
    // The count acquires the put of a reclaimer that has set the page aside. So either we see the
    // flag, or that put comes after ours and sees this count. A page that has since been reused
    // only gets a needless look.
    if !last && page.refs.count() == 1 && page.has(WATCHED) {
        lru::unheld(page);
    }
    last
}

/// Takes `page` off its LRU and gives its frames back.
///
/// # Safety
///
/// The caller's put was the last.
#[inline(never)]
pub(super) unsafe fn release<K: Kernel>(page: &'static Page<K>) {
    let mut frames = None;
    insist(|| {
        if frames.is_none() {
            lru::forget(page);
            // SAFETY: the caller's contract, and the page is not vacated yet.
            let table = unsafe { page.table() };
            table.kernel().release(*frames.insert(table.vacate(page)));
        }
    });
}

/// Drops many handles. Pages that lose their last one leave their LRUs together, and go to
/// [`Kernel::release_batch`] up to 32 at a time.
pub fn release_pages<K: Kernel>(pages: impl IntoIterator<Item = PageHandle<K>>) {
    let mut releaser = Releaser::new();
    pages.into_iter().for_each(|page| releaser.put(page));
}

/// Collects pages that have lost their last reference, and releases them when it is full or dropped.
pub(crate) struct Releaser<K: Kernel> {
    /// Invariant: the last put of the first `len` was ours.
    dead: Option<[&'static Page<K>; CHUNK]>,
    len: usize,
}

impl<K: Kernel> Releaser<K> {
    pub(crate) fn new() -> Self {
        Self { dead: None, len: 0 }
    }

    /// Drops `page`.
    #[inline(always)]
    pub(crate) fn put(&mut self, page: PageHandle<K>) {
        self.make_room(1);
        let page = page.leak();
        if put(page) {
            // SAFETY: ours was the last put.
            unsafe { self.push(page) };
        }
    }

    /// Releases what it has, unless `pages` more will fit.
    #[inline(always)]
    pub(crate) fn make_room(&mut self, pages: usize) {
        if self.len + pages > CHUNK {
            self.flush();
        }
    }

    /// Takes over `page`, for which there is room. It runs no hook.
    ///
    /// # Safety
    ///
    /// The caller has put the page's last reference, or left it free.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, page: &'static Page<K>) {
        match &mut self.dead {
            Some(dead) => dead[self.len] = page,
            None => self.dead = Some([page; CHUNK]),
        }
        self.len += 1;
    }

    #[inline(never)]
    pub(crate) fn flush(&mut self) {
        let Some(dead) = &self.dead else { return };
        let mut rest = &dead[..mem::take(&mut self.len)];
        let mut frames = [Frames { pfn: 0, order: 0 }; CHUNK];
        insist(|| {
            lru::forget_many(rest);
            while let Some(first) = rest.first() {
                // SAFETY: the invariant, and the pages in `rest` are not vacated yet.
                let table_of = |page: &Page<K>| unsafe { page.table() };
                let table = table_of(first);
                let same = rest.iter().take_while(|page| ptr::eq(table_of(page), table));
                let run = same.zip(&mut frames).map(|(page, to)| *to = table.vacate(page)).count();
                rest = &rest[run..];
                table.kernel().release_batch(&frames[..run]);
            }
        });
    }
}

impl<K: Kernel> Drop for Releaser<K> {
    #[inline]
    fn drop(&mut self) {
        if self.len != 0 {
            self.flush();
        }
    }
}

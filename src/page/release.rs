// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way from a last put to the kernel's allocator, for one page and for many.

use core::{mem, ptr};

use super::{Frames, Kernel, Page, PageHandle};
use crate::lru;
use crate::platform::CHUNK;

/// Takes `page` off its LRU and gives its frames back.
///
/// # Safety
///
/// The caller's put was the last.
#[inline(never)]
pub(super) unsafe fn release<K: Kernel>(page: &'static Page<K>) {
    lru::forget(page);
    // SAFETY: the caller's contract.
    let table = unsafe { page.table() };
    table.kernel().release(table.vacate(page));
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

    /// Drops `page`. It releases nothing unless this is the `CHUNK`th page to die.
    #[inline]
    pub(crate) fn put(&mut self, page: PageHandle<K>) {
        let page = page.leak();
        if page.refs.put() {
            self.dead.get_or_insert([page; CHUNK])[self.len] = page;
            self.len += 1;
            if self.len == CHUNK {
                self.flush();
            }
        }
    }

    pub(crate) fn flush(&mut self) {
        let Some(dead) = &self.dead else { return };
        let dead = &dead[..mem::take(&mut self.len)];
        lru::forget_many(dead);
        let mut frames = [Frames { pfn: 0, order: 0 }; CHUNK];
        let mut rest = dead;
        while let Some(first) = rest.first() {
            // SAFETY: the invariant, and the pages in `rest` are not vacated yet.
            let table_of = |page: &Page<K>| unsafe { page.table() };
            let table = table_of(first);
            let run = rest.iter().take_while(|page| ptr::eq(table_of(page), table)).count();
            frames.iter_mut().zip(&rest[..run]).for_each(|(to, page)| *to = table.vacate(page));
            rest = &rest[run..];
            table.kernel().release_batch(&frames[..run]);
        }
    }
}

impl<K: Kernel> Drop for Releaser<K> {
    fn drop(&mut self) {
        self.flush();
    }
}

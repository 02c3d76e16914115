// SPDX-License-Identifier: MIT OR Apache-2.0

//! Files: one cache of pages for `read`, `write` and every mapping.

#![forbid(unsafe_code)]

mod calls;
mod inode;
mod view;

use core::fmt;
use core::ops::{Range, RangeBounds};

pub(super) use inode::inode_of;
use inode::{pages_in, Inode, SharedInode};
pub(super) use view::View;

use super::error::Lower;
use super::frame::{Handle, Locked, Pages};
use super::heap::{new_disk, Disk, Shared, Weak};
use super::io::{lock_page, Shelf};
use super::lock::Lock;
use super::rmap::entries_of;
use super::swap::offset_of;
use super::table::{Gather, WRITABLE};
use super::tree::{Loose, Tree};
use super::{Abort, Backing, Error, Machine, Vm};
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::page_cache::PageCache;

/// The most pages that one miss reads.
const READ_AHEAD: usize = 16;

/// A handle to a file's cached pages. A kernel makes one for each inode, and clones it.
///
/// A mapping has a handle too. Dropping the last, which may be in `munmap`, writes the dirty pages
/// and waits for that. Any that fail go to [`Backing::lost`].
pub struct File<M: Machine> {
    cached: Shared<Cached<M>, M::Platform>,
    writable: bool,
}

struct Cached<M: Machine> {
    cache: PageCache<Pages<M>>,
    inode: SharedInode<M>,
    /// Held by `write` and `truncate`. No fault takes it.
    changing: Lock<(), M::Platform>,
    /// The page in which the last `read` or `write` stopped short, so that it counts as one access.
    unfinished: AtomicUsize,
}

/// The files that have a disk, by number, and the last number that any file was given.
pub(super) struct Files<M: Machine> {
    list: Lock<(Listed<M>, u64), M::Platform>,
}

type Listed<M> = Tree<Weak<Cached<M>, <M as Machine>::Platform>, <M as Machine>::Platform>;

impl<M: Machine> Files<M> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self { list: Lock::new((Tree::new(), 0)) }
        }
    }
}

impl<M: Machine> Vm<M> {
    /// A file of `len` bytes that is kept in `backing`.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or as [`File::truncate`] for `len`.
    pub fn new_file(&'static self, backing: impl Backing<M>, len: u64) -> Result<File<M>, Error> {
        let file = self.file_on(Some(new_disk(self.rcu, backing)?), len)?;
        let node = Loose::new(self.rcu, file.cached.downgrade())?;
        self.files.list.write().0.insert(0..1, file.cached.cache.id(), node);
        Ok(file)
    }

    /// A file of `len` zeros that is kept in memory and swap.
    ///
    /// # Errors
    ///
    /// As [`new_file`](Self::new_file).
    #[doc(alias("memfd_create", "shmem", "tmpfs"))]
    pub fn new_memory_file(&'static self, len: u64) -> Result<File<M>, Error> {
        self.file_on(None, len)
    }

    fn file_on(&'static self, disk: Option<Disk<M>>, len: u64) -> Result<File<M>, Error> {
        let pages = pages_in(len)?;
        let inode = Shared::new(self.rcu, || Inode::new(self, disk, len, pages))?;
        let cache = {
            let (_, last) = &mut *self.files.list.write();
            *last += 1;
            PageCache::new(self.rcu, *last)
        };
        cache.attach(inode.clone()).map_err(|refused| refused.error.raise())?;
        let (changing, unfinished) = (Lock::new(()), AtomicUsize::new(usize::MAX));
        let cached = Shared::new(self.rcu, || Cached { cache, inode, changing, unfinished })?;
        Ok(File { cached, writable: true })
    }

    /// Writes the dirty pages of every file, and waits for them.
    ///
    /// # Errors
    ///
    /// [`Error::Io`], once it has tried them all. The pages that failed stay dirty.
    #[doc(alias = "sync")]
    pub fn write_back(&self) -> Result<(), Error> {
        let (mut next, last, mut result) = (0, self.files.list.read().1, Ok(()));
        loop {
            let found = self
                .files
                .list
                .read()
                .0
                .first_from((0, next))
                .map(|(key, it)| (key.1, it.upgrade()));
            let Some((id, file)) = found.filter(|&(id, _)| id <= last) else { return result };
            result = result.and(file.map_or(Ok(()), |file| file.sync(..)));
            next = id + 1;
        }
    }
}

impl<M: Machine> Cached<M> {
    fn sync(&self, pages: impl RangeBounds<usize>) -> Result<(), Error> {
        let vm = self.inode.vm;
        let protect = |page: &Locked<M>| {
            let most = if entries_of(page, 1) == 0 { 0 } else { u32::MAX };
            vm.each_entry(page, most, &mut Gather::new(vm), |leaf, address| {
                leaf.update(address, |flags| flags - WRITABLE);
            });
        };
        if self.inode.disk.is_none() {
            return Ok(());
        }
        self.cache.fsync(pages, protect, |write| self.inode.write(write)).map_err(Lower::raise)
    }

    /// Drops the pages from `first` on, which no entry maps, once their I/O is over.
    fn cut(&self, first: usize) {
        // Only a full count stops it, and nothing can add to one that is past the end.
        while self.cache.truncate(first..).is_err() {}
        self.inode.free_slots(first);
    }
}

impl<M: Machine> Drop for Cached<M> {
    fn drop(&mut self) {
        if let Some(disk) = &self.inode.disk {
            let _node = self.inode.vm.files.list.write().0.remove((0, self.cache.id()));
            if self.sync(..).is_err() {
                self.cache.dirty(..).flatten().for_each(|(index, _)| disk.lost(offset_of(index)));
            }
        }
        self.cut(0);
    }
}

impl<M: Machine> File<M> {
    #[inline]
    pub(super) fn inode(&self) -> &SharedInode<M> {
        &self.cached.inode
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.cached.address() == other.cached.address() && self.writable == other.writable
    }

    pub(super) fn is_writable(&self) -> bool {
        self.writable
    }

    pub(super) fn is_of(&self, vm: &Vm<M>) -> bool {
        core::ptr::eq(self.inode().vm, vm)
    }

    /// How many pages the file reaches into. See [`Inode::pages`].
    #[inline]
    pub(super) fn pages(&self) -> usize {
        self.inode().pages()
    }

    pub(super) fn sync(&self, pages: Range<usize>) -> Result<(), Error> {
        self.cached.sync(pages)
    }

    /// The page at `index`, if it needs no reading.
    #[inline(always)]
    pub(super) fn cached_page(&self, index: usize) -> Option<Handle<M>> {
        self.cached.cache.get(index).ok().filter(Handle::is_uptodate)
    }

    fn shelf(&self) -> Shelf<'_, M> {
        let vm = self.inode().vm;
        Shelf { vm, cache: &self.cached.cache, rcu: vm.rcu }
    }

    /// The page at `index`. A miss that follows a cached page, or is at the start, reads ahead.
    pub(super) fn page(&self, index: usize, abort: Abort<'_>) -> Result<Handle<M>, Error> {
        let (inode, mut was_swapped) = (self.inode(), false);
        let page = self.shelf().fetch(index, abort, |page| {
            was_swapped = inode.read(index, page);
            let follows =
                || index.checked_sub(1).is_none_or(|it| self.cached.cache.get(it).is_ok());
            if inode.disk.is_some() && follows() {
                let window = inode.vm.batch(READ_AHEAD);
                self.read_ahead(index.saturating_add(1)..index.saturating_add(window));
            }
        })?;
        if !was_swapped {
            return Ok(page);
        }
        let page = lock_page(page, abort)?;
        if self.cached.cache.holds(index, &page) {
            inode.take_back(index, &page);
        }
        Ok(page.unlock())
    }

    /// Starts to read those of `pages` that are missing, while frames are to be had without waiting.
    pub(super) fn read_ahead(&self, pages: Range<usize>) {
        let (inode, vm) = (self.inode(), self.inode().vm);
        for index in pages.start..pages.end.min(self.pages()) {
            if self.cached.cache.get(index).is_err()
                && (inode.disk.is_some() || inode.slot(index).is_some())
            {
                // Not `try_allocate`: with only clean pages to choose from, it takes those in use.
                let frame = vm.take_frame().or_else(|| {
                    vm.reclaim(vm.batch(READ_AHEAD));
                    vm.take_frame()
                });
                let frame = frame.ok_or(Error::OutOfMemory);
                match frame.and_then(|frame| self.shelf().add(index, frame.claim())) {
                    Ok(Some(page)) => _ = inode.read(index, page),
                    Ok(None) => {}
                    Err(_) => return,
                }
            }
        }
    }

    /// Locks a page that was at `index`, so that it can be made dirty, unless it has been cut off.
    pub(super) fn lock_for_write(
        &self,
        index: usize,
        page: Handle<M>,
        abort: Abort<'_>,
    ) -> Result<Option<Locked<M>>, Error> {
        let page = Some(lock_page(page, abort)?).filter(|it| self.cached.cache.holds(index, it));
        if page.as_ref().is_some_and(|page| !page.is_dirty()) {
            self.inode().prepare_write(index)?;
        }
        Ok(page)
    }
}

impl<M: Machine> Clone for File<M> {
    fn clone(&self) -> Self {
        Self { cached: self.cached.clone(), writable: self.writable }
    }
}

impl<M: Machine> fmt::Debug for File<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("len", &self.len()).field("writable", &self.writable).finish()
    }
}

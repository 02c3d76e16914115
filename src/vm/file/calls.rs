// SPDX-License-Identifier: MIT OR Apache-2.0

//! `read`, `write`, `truncate` and `fsync`.

use super::{pages_in, File};
use crate::arch::atomic::Ordering::Relaxed;
use crate::vm::frame::{Frame, Handle};
use crate::vm::{Error, Machine, PAGE_SIZE};

/// The page that has the byte at `offset`, which is within a file's greatest length, and where.
fn place(offset: u64) -> (usize, usize) {
    ((offset / PAGE_SIZE as u64) as usize, (offset % PAGE_SIZE as u64) as usize)
}

/// Calls `step` with how much is done, until that is `len`. An error counts only if nothing is.
fn in_steps(
    len: usize,
    mut step: impl FnMut(usize) -> Result<usize, Error>,
) -> Result<usize, Error> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(more) => done += more,
            Err(error) if done == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(done)
}

fn end_of(offset: u64, len: usize) -> Result<u64, Error> {
    offset.checked_add(len as u64).filter(|&end| i64::try_from(end).is_ok()).ok_or(Error::Invalid)
}

#[allow(clippy::len_without_is_empty, reason = "as for a file's metadata in `std`")]
impl<M: Machine> File<M> {
    /// Its length in bytes.
    pub fn len(&self) -> u64 {
        self.inode().len()
    }

    /// A handle to the same file, as if opened with `O_RDONLY`.
    #[must_use = "this handle stays as it is"]
    pub fn read_only(&self) -> Self {
        Self { cached: self.cached.clone(), writable: false }
    }

    /// Reads from `offset` into `to`, and returns how many bytes. They are fewer at the end of the
    /// file, or if an error came after the first.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the range passes `i64::MAX`; [`Error::Io`]; [`Error::OutOfMemory`].
    #[doc(alias = "pread")]
    pub fn read(&self, offset: u64, to: &mut [u8]) -> Result<usize, Error> {
        self.read_with(offset, to.len(), |frame, at, done, most| {
            frame.read(at, &mut to[done..][..most]);
            Ok(most)
        })
    }

    /// Writes `from` at `offset`, growing the file if need be, and returns how many bytes. They are
    /// fewer if an error came after the first.
    ///
    /// # Errors
    ///
    /// As [`read`](Self::read); [`Error::BadFile`] through a read-only handle; [`Error::TooBig`];
    /// one from the [`Backing`](crate::vm::Backing).
    #[doc(alias = "pwrite")]
    pub fn write(&self, offset: u64, from: &[u8]) -> Result<usize, Error> {
        self.write_with(offset, from.len(), |frame, at, done, most| {
            frame.write(at, &from[done..][..most]);
            Ok(most)
        })
    }

    /// `copy` gets a frame, a place in it, how many bytes are done and how many it may do. It
    /// returns how many it did, at least one. No page is locked meanwhile, so it may fault.
    pub(in crate::vm) fn read_with(
        &self,
        offset: u64,
        len: usize,
        mut copy: impl FnMut(Frame<M>, usize, usize, usize) -> Result<usize, Error>,
    ) -> Result<usize, Error> {
        let len = end_of(offset, len)?.min(self.len()).saturating_sub(offset) as usize;
        in_steps(len, |done| {
            let (index, at) = place(offset + done as u64);
            let page = self.page(index, None)?;
            let did =
                copy(self.inode().vm.frame_of(&page), at, done, (len - done).min(PAGE_SIZE - at))?;
            self.note_access(&page, index, at, did);
            Ok(did)
        })
    }

    /// As [`read_with`](Self::read_with).
    pub(in crate::vm) fn write_with(
        &self,
        offset: u64,
        len: usize,
        mut copy: impl FnMut(Frame<M>, usize, usize, usize) -> Result<usize, Error>,
    ) -> Result<usize, Error> {
        end_of(offset, 0)?;
        if !self.writable {
            return Err(Error::BadFile);
        }
        let (end, inode) = (end_of(offset, len)?, self.inode());
        let _changing = self.cached.changing.write();
        if len != 0 && end > self.len() {
            pages_in(end)?;
            self.prepare_resize(end)?;
        }
        in_steps(len, |done| {
            let (index, at) = place(offset + done as u64);
            let page = self.page(index, None)?;
            if !page.is_dirty() {
                inode.prepare_write(index)?;
            }
            let did = copy(inode.vm.frame_of(&page), at, done, (len - done).min(PAGE_SIZE - at))?;
            let end = offset + (done + did) as u64;
            if end > self.len() {
                inode.disk.as_ref().inspect(|disk| disk.resize(end));
                inode.set_len(end);
            }
            // Only now, or a write-back could stop at the old length and leave the page clean.
            page.mark_dirty();
            self.note_access(&page, index, at, did);
            Ok(did)
        })
    }

    fn note_access(&self, page: &Handle<M>, index: usize, at: usize, len: usize) {
        if at == 0 || self.cached.unfinished.load(Relaxed) != index {
            page.mark_accessed();
            if at + len < PAGE_SIZE {
                self.cached.unfinished.store(index, Relaxed);
            }
        }
    }

    /// Asks the disk, and zeroes what a mapping may have left past the end if the file is to grow.
    fn prepare_resize(&self, len: u64) -> Result<(), Error> {
        self.inode().disk.as_ref().map_or(Ok(()), |disk| disk.prepare_resize(len))?;
        if len > self.len() {
            let _kept = self.keep_page_at(self.len())?;
            self.clear_from(self.len());
        }
        Ok(())
    }

    /// The page that `end` is inside, if swap has a copy of it, which cannot be cut short there.
    fn keep_page_at(&self, end: u64) -> Result<Option<Handle<M>>, Error> {
        let (index, at) = place(end);
        // The reference comes first: without one, the page could get a slot at any time.
        let cached = self.cached_page(index).filter(|_| at != 0);
        if cached.is_none() && at != 0 && self.inode().slot(index).is_some() {
            return self.page(index, None).map(Some);
        }
        Ok(cached)
    }

    /// Zeroes the rest of the page that `end` is inside, once its I/O is over.
    fn clear_from(&self, end: u64) {
        let (index, at) = place(end);
        let page = self.cached.cache.get(index).ok().filter(|_| at != 0).map(Handle::lock);
        if let Some(page) = page.filter(|page| page.is_uptodate()) {
            self.inode().vm.frame_of(&page).clear_from(at);
            self.inode().take_back(index, &page);
        }
    }

    /// Makes the file `len` bytes long. Pages past that go from every mapping, private copies too,
    /// and an access to them is a bus error.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] past `i64::MAX` or through a read-only handle; [`Error::TooBig`] past
    /// `usize::MAX` pages; one from [`Backing::prepare_resize`](crate::vm::Backing::prepare_resize).
    /// An in-memory file may have to read its last page from swap, and fail as `read` does.
    #[doc(alias = "ftruncate")]
    pub fn truncate(&self, len: u64) -> Result<(), Error> {
        let (pages, inode) = (pages_in(len)?, self.inode());
        if !self.writable {
            return Err(Error::Invalid);
        }
        let _changing = self.cached.changing.write();
        self.prepare_resize(len)?;
        if len < self.len() {
            let _kept = self.keep_page_at(len)?;
            inode.set_len(len);
            inode.unmap_from(pages);
            self.cached.cut(pages);
            self.clear_from(len);
        }
        inode.disk.as_ref().inspect(|disk| disk.resize(len));
        inode.set_len(len);
        Ok(())
    }

    /// Writes the dirty pages, those of shared mappings too, and waits for them.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if a write has failed, now or since the last such error. Its page stays dirty.
    pub fn fsync(&self) -> Result<(), Error> {
        self.cached.sync(..)
    }
}

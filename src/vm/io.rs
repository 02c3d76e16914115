// SPDX-License-Identifier: MIT OR Apache-2.0

//! A kernel's disks, and the pages on their way to and from them.

#![forbid(unsafe_code)]

use core::fmt;

use super::error::Lower;
use super::frame::{Frame, Handle, Locked, Pages};
use super::{Abort, Error, Machine, Vm, PAGE_SIZE};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicU32};
use crate::page::flags::{LOCKED, WAITERS};
use crate::page_cache::{CacheError, PageCache, PendingWrite};
use crate::primitives::wait::{address, flag_and_sleep, wake_all};
use crate::sync::Rcu;
use crate::Platform;

/// Where a file's bytes are kept, or a swap device's. Swap uses only the first three methods.
///
/// A method may sleep. It must not use a [`Space`](super::Space) or a [`File`](super::File), and gets
/// memory from [`Vm::try_allocate`], never from [`Vm::allocate`].
pub trait Backing<M: Machine>: Send + Sync + 'static {
    /// Fills the page from the disk, now or later. What it leaves unfilled is zero.
    fn read(&self, io: Io<M>);

    /// Writes the page to the disk, now or later. Any call that needs a frame can get here.
    fn write(&self, io: Io<M>);

    /// Whether reclaim may call [`write`](Self::write) just now. Say no if this task holds a lock
    /// that a write would need. The default is `true`.
    fn may_write(&self) -> bool {
        true
    }

    /// The clean page at `offset` is about to be written to: the place to reserve its blocks.
    ///
    /// # Errors
    ///
    /// Any, such as [`Error::DiskFull`]. A `write` returns it, and a store gets a bus error.
    fn prepare_write(&self, offset: u64) -> Result<(), Error> {
        let _ = offset;
        Ok(())
    }

    /// The file is about to become `len` bytes long, or to grow towards that.
    ///
    /// # Errors
    ///
    /// Any. The call returns it, and has changed nothing.
    fn prepare_resize(&self, len: u64) -> Result<(), Error> {
        let _ = len;
        Ok(())
    }

    /// Makes the file `len` bytes long. Bytes that this adds must read as zeros, even if an earlier
    /// call cut others off there. No I/O past `len` is under way.
    fn resize(&self, len: u64) {
        let _ = len;
    }

    /// The file's last handle has gone, and the dirty page at `offset` could not be written.
    fn lost(&self, offset: u64) {
        let _ = offset;
    }
}

/// One page that is being read or written. Send it to whatever completes the I/O, an interrupt
/// included, and [`finish`](Self::finish) it there. Dropping it is a failure.
///
/// It gives no slice, since a program may be writing to the frame.
#[must_use = "the I/O fails when this is dropped"]
pub struct Io<M: Machine> {
    frame: Frame<M>,
    offset: u64,
    len: usize,
    kind: Kind<M>,
}

enum Kind<M: Machine> {
    /// In this order, so that the page is unlocked before the read stops being counted.
    Read {
        page: Locked<M>,
        _counted: Reading<M>,
    },
    Write(PendingWrite<Pages<M>>),
}

#[allow(clippy::len_without_is_empty, reason = "it is never empty")]
impl<M: Machine> Io<M> {
    pub(super) fn read(vm: &'static Vm<M>, page: Locked<M>, offset: u64, len: usize) -> Self {
        let frame = vm.frame(page.pfn());
        frame.clear();
        vm.reads.word.fetch_add(1, Relaxed);
        Self { frame, offset, len, kind: Kind::Read { page, _counted: Reading(vm) } }
    }

    pub(super) fn write(
        vm: &'static Vm<M>,
        write: PendingWrite<Pages<M>>,
        offset: u64,
        len: usize,
    ) -> Self {
        Self { frame: vm.frame(write.page().pfn()), offset, len, kind: Kind::Write(write) }
    }

    /// Where the page starts in the file or on the device, in bytes.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// How many bytes to move: a page, or less at the end of a file.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The frame's number, for a device. A read may fill all of it.
    pub fn frame(&self) -> usize {
        self.frame.number()
    }

    /// Copies `from` into the page, `at` bytes in.
    ///
    /// # Panics
    ///
    /// If that passes the end of the page.
    pub fn copy_in(&self, at: usize, from: &[u8]) {
        self.frame.write(at, from);
    }

    /// Fills `to` from the page, `at` bytes in.
    ///
    /// # Panics
    ///
    /// If that passes the end of the page.
    pub fn copy_out(&self, at: usize, to: &mut [u8]) {
        self.frame.read(at, to);
    }

    /// Ends the I/O. A failed write leaves the page dirty.
    pub fn finish(self, succeeded: bool) {
        match self.kind {
            Kind::Write(write) => write.finish(succeeded),
            Kind::Read { ref page, .. } if succeeded => {
                self.frame.clear_from(self.len);
                page.mark_uptodate();
            }
            Kind::Read { .. } => {}
        }
    }
}

impl<M: Machine> fmt::Debug for Io<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut f = f.debug_struct("Io");
        f.field("frame", &self.frame())
            .field("offset", &self.offset)
            .field("len", &self.len)
            .finish()
    }
}

/// The reads that are under way, whose frames can soon be reclaimed: how many in the low bits, then
/// how many have ended, wrapping, and on top whether someone waits.
pub(super) struct Reads {
    word: AtomicU32,
}

const ONE_ENDED: u32 = 1 << 22;
const AWAITED: u32 = 1 << 31;

struct Reading<M: Machine>(&'static Vm<M>);

impl<M: Machine> Drop for Reading<M> {
    fn drop(&mut self) {
        let word = &self.0.reads.word;
        let end = |old: u32| Some(old.wrapping_add(ONE_ENDED - 1) & !AWAITED);
        // Release: pairs with the acquire in `Reads::now`.
        if word.fetch_update(Release, Relaxed, end).is_ok_and(|old| old & AWAITED != 0) {
            wake_all::<M::Platform>(address(word));
        }
    }
}

impl Reads {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self { word: AtomicU32::new(0) }
        }
    }

    pub(super) fn now(&self) -> u32 {
        // Acquire: pairs with the release in `Reading::drop`.
        self.word.load(Acquire)
    }

    /// Says whether a read has been under way since `before`, and sleeps a while if one still is.
    pub(super) fn wait<P: Platform>(&self, before: u32, abortable: bool) -> bool {
        let now = self.now();
        if now % ONE_ENDED != 0 {
            flag_and_sleep::<P>(&self.word, now, AWAITED, abortable);
        }
        now % ONE_ENDED != 0 || now != before
    }
}

/// Locks `page`, unless `abort` ends the wait.
#[inline]
pub(super) fn lock_page<M: Machine>(
    mut page: Handle<M>,
    abort: Abort<'_>,
) -> Result<Locked<M>, Error> {
    let Some(abort) = abort else { return Ok(page.lock()) };
    loop {
        page = match page.try_lock() {
            Ok(locked) => return Ok(locked),
            Err(_) if abort() => return Err(Error::Interrupted),
            Err(page) => page,
        };
        let flags = page.page().flags.load(Relaxed);
        if flags & LOCKED != 0 {
            flag_and_sleep::<M::Platform>(&page.page().flags, flags, WAITERS, true);
        }
    }
}

/// Runs `insert` again if the memory of `rcu` may only be waiting for its readers.
pub(super) fn patiently<P: Platform>(
    rcu: &Rcu<P>,
    mut insert: impl FnMut() -> Result<(), CacheError>,
) -> Result<(), CacheError> {
    insert().or_else(|error| match error {
        CacheError::NoMemory => {
            rcu.synchronize();
            insert()
        }
        _ => Err(error),
    })
}

/// A file's cache or the swap cache, as a place to read pages into.
pub(super) struct Shelf<'a, M: Machine> {
    pub(super) vm: &'static Vm<M>,
    pub(super) cache: &'a PageCache<Pages<M>>,
    pub(super) rcu: &'a Rcu<M::Platform>,
}

impl<M: Machine> Shelf<'_, M> {
    /// Caches the new `page`, locked and yet to be read, unless `index` has one.
    pub(super) fn add(&self, index: usize, page: Handle<M>) -> Result<Option<Locked<M>>, Error> {
        let page = page.lock();
        match patiently(self.rcu, || Ok(self.cache.insert(index, page.clone())?)) {
            Ok(()) => {
                let _ = self.vm.lru.add(&page);
                Ok(Some(page))
            }
            Err(CacheError::Occupied) => Ok(None),
            Err(error) => Err(error.raise()),
        }
    }

    /// The up-to-date page at `index`. If need be, `read` starts to read it.
    ///
    /// A failed read leaves its page cached and not up to date, and whoever wants it tries again.
    pub(super) fn fetch(
        &self,
        index: usize,
        abort: Abort<'_>,
        read: impl FnOnce(Locked<M>),
    ) -> Result<Handle<M>, Error> {
        let unread = loop {
            let page = match self.cache.get(index) {
                Ok(page) if page.is_uptodate() => return Ok(page),
                Ok(page) => Some(lock_page(page, abort)?).filter(|it| self.cache.holds(index, it)),
                Err(CacheError::Absent) => {
                    self.add(index, self.vm.allocate_frame(abort)?.claim())?
                }
                Err(error) => return Err(error.raise()),
            };
            match page {
                Some(page) if page.is_uptodate() => return Ok(page.unlock()),
                Some(page) => break page,
                None => {}
            }
        };
        let mut page = unread.clone();
        read(unread);
        if !page.is_uptodate() {
            page = lock_page(page, abort)?.unlock();
        }
        page.is_uptodate().then_some(page).ok_or(Error::Io)
    }
}

/// How many of a file's `len` bytes are in the page at `index`.
#[inline]
pub(super) fn bytes_in(len: u64, index: usize) -> usize {
    len.saturating_sub(super::swap::offset_of(index)).min(PAGE_SIZE as u64) as usize
}

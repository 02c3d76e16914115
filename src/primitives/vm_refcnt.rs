// SPDX-License-Identifier: MIT OR Apache-2.0

//! A 4-byte lock whose readers never wait, after Suren Baghdasaryan's per-VMA lock.

use core::fmt;
use core::marker::PhantomData;

use super::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use super::arch::atomic::{const_fn, AtomicU32};
use super::arch::{cmpxchg_relaxed, smp_load_acquire};
use super::wait::{address, flag_and_sleep, sleep, wake_all, Spin, Wait};

/// The writer bit of a [`VmRefcnt`].
pub const VMA_LOCK_OFFSET: u32 = 0x4000_0000;

/// The highest count of a [`VmRefcnt`]: one for being attached, and one for each reader.
pub const VMA_REF_LIMIT: u32 = VMA_LOCK_OFFSET - 1;

/// Someone sleeps until the writer bit clears. It is set only beside that bit.
const QUEUED: u32 = 0x8000_0000;

/// A reader count, a writer bit and an "attached" state in one word. `W` is how a writer waits.
///
/// | [`raw`](Self::raw) | state |
/// |---|---|
/// | 0 | detached |
/// | 1 + n | attached, with n readers |
/// | [`VMA_LOCK_OFFSET`] + 1 + n | a writer waits for n readers, and has the lock at n = 0 |
/// | [`VMA_LOCK_OFFSET`] | a writer has a detached lock |
///
/// In memory, the top bit also records that a second writer waits for its turn.
///
/// An interrupt may use the `try_` calls and drop their guards. The other writes wait.
///
/// ```
/// use smp_mm::{ReadError, VmRefcnt, VMA_LOCK_OFFSET};
///
/// let lock = VmRefcnt::new();
/// assert_eq!(lock.try_read().err(), Some(ReadError::Detached));
///
/// let mut writer = lock.write();
/// writer.mark_attached();
/// assert_eq!(lock.raw(), VMA_LOCK_OFFSET + 1);
/// assert_eq!(lock.try_read().err(), Some(ReadError::Writer));
/// drop(writer);
///
/// let _reader = lock.try_read()?;
/// assert!(lock.try_write().is_none());
/// # Ok::<(), ReadError>(())
/// ```
#[repr(transparent)]
#[doc(alias = "vm_refcnt")]
pub struct VmRefcnt<W: Wait = Spin> {
    word: AtomicU32,
    wait: PhantomData<fn() -> W>,
}

/// Why a reader was turned away. It should take its slow path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadError {
    /// The lock is detached.
    Detached,
    /// A writer has the lock, or waits for it.
    Writer,
    /// The count is at [`VMA_REF_LIMIT`].
    Overflow,
}

/// A wait was given up at the caller's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aborted;

impl VmRefcnt {
    const_fn! {
        /// A detached lock whose writers spin.
        pub const fn new() -> Self {
            Self::detached()
        }
    }
}

impl<W: Wait> VmRefcnt<W> {
    const_fn! {
        /// A detached lock whose writers wait through `W`.
        pub const fn detached() -> Self {
            Self { word: AtomicU32::new(0), wait: PhantomData }
        }
    }

    const_fn! {
        /// An attached lock whose writers wait through `W`.
        pub const fn attached() -> Self {
            Self { word: AtomicU32::new(1), wait: PhantomData }
        }
    }

    /// The state as it is now. The load orders nothing.
    #[inline]
    pub fn raw(&self) -> u32 {
        self.word.load(Relaxed) & !QUEUED
    }

    /// Takes a read lock, without waiting.
    ///
    /// # Errors
    ///
    /// If the lock is detached, has a writer or has too many readers. It is left unchanged.
    #[inline]
    #[doc(alias = "vma_start_read")]
    pub fn try_read(&self) -> Result<ReadGuard<'_, W>, ReadError> {
        let enter = |word| (1..VMA_REF_LIMIT).contains(&word).then(|| word + 1);
        // Acquire: pairs with the release in `WriteGuard::drop`.
        match self.word.fetch_update(Acquire, Relaxed, enter) {
            Ok(_) => Ok(ReadGuard { lock: self }),
            Err(0) => Err(ReadError::Detached),
            Err(VMA_REF_LIMIT) => Err(ReadError::Overflow),
            Err(_) => Err(ReadError::Writer),
        }
    }

    /// Takes the write lock if there is neither a reader nor a writer.
    #[inline]
    #[must_use = "the lock is released when the guard is dropped"]
    pub fn try_write(&self) -> Option<WriteGuard<'_, W>> {
        let enter = |word| (word <= 1).then_some(word | VMA_LOCK_OFFSET);
        // Acquire: pairs with the releases in `ReadGuard::drop` and `WriteGuard::drop`.
        self.word.fetch_update(Acquire, Relaxed, enter).ok()?;
        Some(WriteGuard { lock: self })
    }

    /// Takes the write lock: waits for any other writer, turns new readers away, and waits for
    /// those inside.
    #[inline]
    #[doc(alias = "vma_start_write")]
    pub fn write(&self) -> WriteGuard<'_, W> {
        self.try_write().unwrap_or_else(|| match self.write_slow(false, || false) {
            Ok(guard) => guard,
            Err(Aborted) => unreachable!("the abort condition is never true"),
        })
    }

    /// As [`write`](Self::write), but asks `abort` before each sleep.
    ///
    /// # Errors
    ///
    /// If `abort` returns `true`. Readers are admitted again.
    #[inline]
    #[doc(alias = "vma_start_write_killable")]
    pub fn write_abortable(
        &self,
        mut abort: impl FnMut() -> bool,
    ) -> Result<WriteGuard<'_, W>, Aborted> {
        let outcome = self.try_write().map_or_else(|| self.write_slow(true, &mut abort), Ok);
        // Now, since a value that is being returned leaks if dropping an argument panics.
        drop(abort);
        outcome
    }

    #[cold]
    fn write_slow(
        &self,
        abortable: bool,
        mut abort: impl FnMut() -> bool,
    ) -> Result<WriteGuard<'_, W>, Aborted> {
        loop {
            let word = self.word.load(Relaxed);
            if word & VMA_LOCK_OFFSET == 0 {
                if cmpxchg_relaxed(&self.word, word, word | VMA_LOCK_OFFSET).is_ok() {
                    break;
                }
            } else if abort() {
                return Err(Aborted);
            } else {
                self.wait_for_writer(abortable);
            }
        }
        // From here an abort or a panic drops the guard, which clears the bit.
        let guard = WriteGuard { lock: self };
        loop {
            // Acquire: pairs with the releases in `ReadGuard::drop` and `WriteGuard::drop`.
            let word = smp_load_acquire(&self.word);
            if word & VMA_REF_LIMIT <= 1 {
                return Ok(guard);
            }
            if abort() {
                return Err(Aborted);
            }
            sleep::<W>(&self.word, word, abortable);
        }
    }

    /// Attaches a detached lock that no writer has or wants. Readers leave such a word alone, so a
    /// store will do.
    #[inline]
    #[allow(dead_code, reason = "a vendored copy has no address space")]
    pub(crate) fn attach(&self) {
        // Release: pairs with the acquire in `try_read`.
        self.word.store(1, Release);
    }

    /// Detaches the lock if there is neither a reader nor a writer.
    #[inline]
    #[allow(dead_code, reason = "a vendored copy has no address space")]
    pub(crate) fn try_detach(&self) -> bool {
        // Acquire: pairs with the release in `ReadGuard::drop`.
        self.word.compare_exchange(1, 0, Acquire, Relaxed).is_ok()
    }

    /// Sleeps until the writer, if there is one, leaves. It may return sooner.
    pub(crate) fn wait_for_writer(&self, abortable: bool) {
        let word = self.word.load(Relaxed);
        if word & VMA_LOCK_OFFSET != 0 {
            flag_and_sleep::<W>(&self.word, word, QUEUED, abortable);
        }
    }
}

/// A read lock on a [`VmRefcnt`], which stays attached while this lives.
#[must_use = "the lock is released when the guard is dropped"]
pub struct ReadGuard<'a, W: Wait = Spin> {
    pub(crate) lock: &'a VmRefcnt<W>,
}

impl<W: Wait> Drop for ReadGuard<'_, W> {
    #[inline]
    fn drop(&mut self) {
        // The writer may free the lock as soon as the count falls, so only its address is kept.
        let key = address(&self.lock.word);
        // Release: pairs with the acquires in `try_write` and `write_slow`.
        let old = self.lock.word.fetch_sub(1, Release);
        if old & !QUEUED == VMA_LOCK_OFFSET + 2 {
            wake_all::<W>(key);
        }
    }
}

/// The write lock on a [`VmRefcnt`]. It holds the writer bit until it is dropped.
#[must_use = "the lock is released when the guard is dropped"]
pub struct WriteGuard<'a, W: Wait = Spin> {
    pub(crate) lock: &'a VmRefcnt<W>,
}

impl<'a, W: Wait> WriteGuard<'a, W> {
    /// Whether readers are admitted once this guard is gone.
    #[inline]
    pub fn is_attached(&self) -> bool {
        self.lock.raw() != VMA_LOCK_OFFSET
    }

    /// Admits readers once this guard is gone. An attached lock stays as it is.
    #[inline]
    #[doc(alias = "vma_mark_attached")]
    pub fn mark_attached(&mut self) {
        self.lock.word.fetch_or(1, Relaxed);
    }

    /// Turns readers away even after this guard is gone. A detached lock stays as it is.
    #[inline]
    #[doc(alias = "vma_mark_detached")]
    pub fn mark_detached(&mut self) {
        self.lock.word.fetch_and(!1, Relaxed);
    }

    /// Becomes a reader, with no gap for another writer.
    ///
    /// # Errors
    ///
    /// The guard itself if the lock is detached, since that has no readers.
    #[inline]
    pub fn downgrade(self) -> Result<ReadGuard<'a, W>, Self> {
        if !self.is_attached() {
            return Err(self);
        }
        let reader = ReadGuard { lock: self.lock };
        self.lock.word.fetch_add(1, Relaxed);
        drop(self);
        Ok(reader)
    }
}

impl<W: Wait> Drop for WriteGuard<'_, W> {
    #[inline]
    fn drop(&mut self) {
        let key = address(&self.lock.word);
        // Release: pairs with the acquires in `try_read`, `try_write` and `write_slow`.
        if self.lock.word.fetch_and(VMA_REF_LIMIT, Release) & QUEUED != 0 {
            wake_all::<W>(key);
        }
    }
}

impl Default for VmRefcnt {
    fn default() -> Self {
        Self::new()
    }
}

impl<W: Wait> fmt::Debug for VmRefcnt<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let raw = self.raw();
        f.debug_struct("VmRefcnt")
            .field("attached", &(raw & VMA_REF_LIMIT != 0))
            .field("readers", &(raw & VMA_REF_LIMIT).saturating_sub(1))
            .field("writer", &(raw & VMA_LOCK_OFFSET != 0))
            .finish()
    }
}

impl<W: Wait> fmt::Debug for ReadGuard<'_, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReadGuard").field(self.lock).finish()
    }
}

impl<W: Wait> fmt::Debug for WriteGuard<'_, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WriteGuard").field(self.lock).finish()
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Detached => "the lock is detached",
            Self::Writer => "a writer has or awaits the lock",
            Self::Overflow => "the lock has too many readers",
        })
    }
}

impl core::error::Error for ReadError {}

impl fmt::Display for Aborted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the wait was aborted")
    }
}

impl core::error::Error for Aborted {}

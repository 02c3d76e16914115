// SPDX-License-Identifier: MIT OR Apache-2.0

//! What can go wrong in a page cache.

#![forbid(unsafe_code)]

use core::error::Error;
use core::fmt;

use crate::page::{Kernel, PageHandle};
use crate::sync::NoMemory;

/// Why a cache refused a call. Unless the call says otherwise, nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CacheError {
    /// No page is at the index, or the page is in no cache.
    Absent,
    /// A page already covers one of the indices, or the cache already has a file object.
    Occupied,
    /// The page is already in a cache.
    Owned,
    /// The index is not a multiple of the page's size. A page that would pass `usize::MAX` is such.
    Misaligned,
    /// The range is reversed, or starts past `usize::MAX`.
    InvalidRange,
    /// The pages of a migration differ in order.
    OrderMismatch,
    /// The allocator had no memory.
    NoMemory,
    /// The page has too many references.
    Overflow,
    /// Someone has the page's lock.
    Locked,
    /// Someone else has a reference to the page, if only for a moment. Try again.
    Held,
    /// The page has been written: since its last write-back, or during a migration's copy.
    Dirty,
    /// The page is [unevictable](crate::page::PageHandle::set_unevictable).
    Unevictable,
    /// A write has failed since an [`fsync`](super::PageCache::fsync) last said so. Its page was
    /// left dirty.
    Io,
}

/// A refused insert, which hands the page back.
#[non_exhaustive]
pub struct InsertError<K: Kernel> {
    /// Why.
    pub error: CacheError,
    /// The caller's page, as it was.
    pub page: PageHandle<K>,
}

/// A refused [`attach`](super::PageCache::attach), which hands the object back.
#[non_exhaustive]
pub struct AttachError<T> {
    /// Why.
    pub error: CacheError,
    /// The caller's object.
    pub file: T,
}

/// A failed [`get_or_fill`](super::PageCache::get_or_fill). It will get no third case: a new
/// refusal is a new [`CacheError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillError<E> {
    /// The cache refused.
    Cache(CacheError),
    /// The caller's own allocation or fill failed.
    Hook(E),
}

impl From<NoMemory> for CacheError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl<K: Kernel> From<InsertError<K>> for CacheError {
    fn from(refused: InsertError<K>) -> Self {
        refused.error
    }
}

impl<E> From<CacheError> for FillError<E> {
    fn from(error: CacheError) -> Self {
        Self::Cache(error)
    }
}

impl fmt::Display for CacheError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Absent => "the page is not cached",
            Self::Occupied => "the index is occupied",
            Self::Owned => "the page is already in a cache",
            Self::Misaligned => "the index is not aligned to the page's order",
            Self::InvalidRange => "the range is reversed or overflows",
            Self::OrderMismatch => "the pages differ in order",
            Self::NoMemory => return NoMemory.fmt(f),
            Self::Overflow => "the page has too many references",
            Self::Locked => "the page is locked",
            Self::Held => "the page is in use",
            Self::Dirty => "the page is dirty",
            Self::Unevictable => "the page is unevictable",
            Self::Io => "a write has failed",
        })
    }
}

impl<K: Kernel> fmt::Debug for InsertError<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InsertError").field("error", &self.error).field("page", &self.page).finish()
    }
}

impl<K: Kernel> fmt::Display for InsertError<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> fmt::Debug for AttachError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AttachError").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for AttachError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<E: fmt::Display> fmt::Display for FillError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cache(error) => error.fmt(f),
            Self::Hook(error) => error.fmt(f),
        }
    }
}

impl Error for CacheError {}

impl<K: Kernel> Error for InsertError<K> {}

impl<T> Error for AttachError<T> {}

impl<E: Error> Error for FillError<E> {}

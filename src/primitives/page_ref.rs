// SPDX-License-Identifier: MIT OR Apache-2.0

//! A page's reference count, which a stale pointer may always try to raise. After Nick Piggin's
//! speculative page references.

use core::{fmt, mem};

use super::arch::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::arch::atomic::{const_fn, AtomicU32};
use super::arch::{cmpxchg_acquire, smp_load_acquire};

// A get is one `fetch_add`, whatever the state, so each state is a range of values:
//
// | word         | state                                                          |
// |--------------|----------------------------------------------------------------|
// | `FREE + g`   | free                                                           |
// | `LIVE + n`   | `n` references; those above `MAX` belong to gets that back out |
// | `LIVE`       | the last put is about to free it, unless a get comes first     |
// | `FROZEN + g` | frozen                                                         |
//
// `g` counts failed gets that have not yet wiped their mark. Each caller adds at most one to `g`
// or to the excess over `MAX`, and each range has room for 2^29 of them.
const FREE: u32 = 0;
const LIVE: u32 = 0x4000_0000;
const FROZEN: u32 = 0xa000_0000;
const STATE: u32 = 0xc000_0000;

/// The number of references in `word`, if the page is live.
#[inline]
fn references(word: u32) -> Option<u32> {
    (word & STATE == LIVE).then_some(word & !STATE)
}

fn is_frozen(word: u32) -> bool {
    word & STATE == FROZEN & STATE
}

#[track_caller]
const fn encode(count: u32) -> u32 {
    assert!(count <= PageRef::MAX, "PageRef misuse: the count is above PageRef::MAX");
    if count == 0 {
        FREE
    } else {
        LIVE + count
    }
}

/// A 4-byte reference count. All-zero memory is a free page.
///
/// It belongs in memory that is never deallocated, as page descriptors are: a get or put on
/// another CPU may still touch it after the last [`put`](Self::put) has returned.
///
/// Nothing here waits, so all of it may be called from an interrupt.
///
/// ```
/// use smp_mm::{GetError, PageRef};
///
/// let page = PageRef::new(1); // The cache's reference.
/// page.get_speculative()?; // A lookup's.
/// assert!(page.freeze(1).is_none()); // So eviction must fail.
/// assert!(!page.put());
///
/// let frozen = page.freeze(1).expect("only the cache holds it");
/// assert_eq!(page.get_speculative(), Err(GetError::Frozen));
/// frozen.free();
/// # Ok::<(), GetError>(())
/// ```
#[repr(transparent)]
#[doc(alias = "_refcount")]
pub struct PageRef(AtomicU32);

/// Why a reference was refused. The count is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GetError {
    /// The page is frozen or free.
    Frozen,
    /// The count would pass [`PageRef::MAX`].
    Overflow,
}

impl PageRef {
    /// The highest count.
    pub const MAX: u32 = 1 << 29;

    const_fn! {
        /// A page with `count` references. Zero makes a free page.
        ///
        /// # Panics
        ///
        /// If `count` is above [`MAX`](Self::MAX).
        #[track_caller]
        pub const fn new(count: u32) -> Self {
            Self(AtomicU32::new(encode(count)))
        }
    }

    /// The number of references: 0 while the page is free or frozen.
    ///
    /// A count of 1 that the caller owns proves that every other holder has finished. A higher one
    /// proves nothing, since a stale pointer can raise any count for a moment.
    #[inline]
    #[doc(alias = "page_ref_count")]
    pub fn count(&self) -> u32 {
        // Acquire: pairs with the release in `put` and `put_many`.
        references(smp_load_acquire(&self.0)).map_or(0, |count| count.min(Self::MAX))
    }

    /// Adds a reference for a caller that holds one. It orders nothing.
    ///
    /// # Errors
    ///
    /// As [`get_speculative`](Self::get_speculative).
    #[inline]
    #[doc(alias = "get_page")]
    pub fn get(&self) -> Result<(), GetError> {
        self.settle(self.0.fetch_add(1, Relaxed))
    }

    /// Adds a reference for a caller that holds none. The page may have been reused since the
    /// caller found it, so check afterwards that it is still the right one.
    ///
    /// # Errors
    ///
    /// If the page is frozen or free, or has [`MAX`](Self::MAX) references.
    #[inline]
    #[doc(alias = "get_page_unless_zero")]
    pub fn get_speculative(&self) -> Result<(), GetError> {
        // Acquire: pairs with the release in `revive` and `Frozen::set`.
        self.settle(self.0.fetch_add(1, Acquire))
    }

    /// Judges an increment that found `old`.
    #[inline]
    fn settle(&self, old: u32) -> Result<(), GetError> {
        if old.wrapping_sub(LIVE) < Self::MAX {
            Ok(())
        } else {
            self.back_out(old)
        }
    }

    #[cold]
    fn back_out(&self, old: u32) -> Result<(), GetError> {
        if references(old).is_none() {
            self.wipe();
            return Err(GetError::Frozen);
        }
        // If puts have made room meanwhile, keep the reference: it might be the last one.
        let excess = |word| (references(word)? > Self::MAX).then(|| word - 1);
        match self.0.fetch_update(Relaxed, Relaxed, excess) {
            Ok(_) => Err(GetError::Overflow),
            Err(_) => Ok(()),
        }
    }

    /// Clears the marks of failed gets, so that they never add up to another state.
    fn wipe(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |word| {
            let clean = if is_frozen(word) { FROZEN } else { FREE };
            (references(word).is_none() && word != clean).then_some(clean)
        });
    }

    /// Adds `n` references at once, or none. The caller need not hold one.
    ///
    /// # Errors
    ///
    /// If the page is frozen or free, or the count would pass [`MAX`](Self::MAX).
    #[doc(alias("page_ref_add", "page_ref_add_unless"))]
    pub fn get_many(&self, n: u32) -> Result<(), GetError> {
        let add = |word| (references(word)?.checked_add(n)? <= Self::MAX).then(|| word + n);
        // Acquire: pairs with the release in `revive` and `Frozen::set`.
        match self.0.fetch_update(Acquire, Relaxed, add).map_err(references) {
            Ok(_) => Ok(()),
            Err(Some(_)) => Err(GetError::Overflow),
            Err(None) => Err(GetError::Frozen),
        }
    }

    /// Drops a reference. For each life of the page it returns `true` to exactly one caller, who
    /// frees it.
    ///
    /// That caller must read what to free *after* the call: a put that stalls can end up as the
    /// last one of a later life of the page.
    ///
    /// # Panics
    ///
    /// If the page has no references.
    #[inline]
    #[track_caller]
    #[must_use = "the caller that gets `true` must free the page"]
    #[doc(alias = "put_page_testzero")]
    pub fn put(&self) -> bool {
        // Release: pairs with the acquire below, and those in `put_many`, `freeze` and `count`.
        let old = self.0.fetch_sub(1, Release);
        if old.wrapping_sub(LIVE + 2) < !STATE - 1 {
            return false;
        }
        match references(old) {
            // Acquire: pairs with the release in every earlier put.
            Some(1) => cmpxchg_acquire(&self.0, LIVE, FREE).is_ok(),
            _ => {
                self.wipe();
                too_many_puts()
            }
        }
    }

    /// Drops `n` references at once. Otherwise as [`put`](Self::put).
    ///
    /// # Panics
    ///
    /// If the page has fewer than `n` references.
    #[inline]
    #[track_caller]
    #[must_use = "the caller that gets `true` must free the page"]
    #[doc(alias = "page_ref_sub_and_test")]
    pub fn put_many(&self, n: u32) -> bool {
        if n == 0 {
            return false;
        }
        let subtract = |word| {
            references(word)?.checked_sub(n).map(|left| match left {
                0 => FREE,
                _ => LIVE + left,
            })
        };
        // Release and acquire: as the two halves of `put`, with the same partners.
        match self.0.fetch_update(AcqRel, Relaxed, subtract) {
            Ok(old) => old - LIVE == n,
            Err(_) => too_many_puts(),
        }
    }

    /// Shuts out new references if there are exactly `expected`, all of which the caller answers
    /// for. A free page cannot be frozen.
    ///
    /// Lookups spin while a page that they can find is frozen, so do not let the caller be
    /// preempted or interrupted.
    #[inline]
    #[must_use = "the page unfreezes when this is dropped"]
    #[doc(alias = "page_ref_freeze")]
    pub fn freeze(&self, expected: u32) -> Option<Frozen<'_>> {
        if !(1..=Self::MAX).contains(&expected) {
            return None;
        }
        // Acquire: pairs with the release in `put` and `put_many`.
        cmpxchg_acquire(&self.0, LIVE + expected, FROZEN).ok()?;
        Some(Frozen { page: self, expected })
    }

    /// Brings a free page to life with `count` references, and publishes what the caller wrote to
    /// it. Returns `false`, and changes nothing, if the page is live or frozen.
    ///
    /// # Panics
    ///
    /// If `count` is zero or above [`MAX`](Self::MAX).
    #[inline]
    #[track_caller]
    #[must_use = "the page may not have been free"]
    #[doc(alias = "set_page_refcounted")]
    pub fn revive(&self, count: u32) -> bool {
        assert!(count != 0, "PageRef misuse: a live page needs a reference");
        let live = encode(count);
        // Release: pairs with the acquire in `get_speculative` and `get_many`.
        self.0.fetch_update(Release, Relaxed, |word| (word & STATE == FREE).then_some(live)).is_ok()
    }
}

#[cold]
#[track_caller]
fn too_many_puts() -> ! {
    panic!("PageRef misuse: more references are put than the page has");
}

/// A frozen [`PageRef`]. Dropping it restores the count that it was frozen at.
#[derive(Debug)]
#[must_use = "the page unfreezes when this is dropped"]
pub struct Frozen<'a> {
    page: &'a PageRef,
    expected: u32,
}

impl Frozen<'_> {
    /// Unfreezes the page with `count` references. Zero leaves it free.
    ///
    /// # Panics
    ///
    /// If `count` is above [`PageRef::MAX`]. The old count is restored.
    #[inline]
    #[track_caller]
    #[doc(alias = "page_ref_unfreeze")]
    pub fn unfreeze(self, count: u32) {
        self.set(count);
        mem::forget(self);
    }

    /// Leaves the page free. The caller frees it, as after the last put.
    #[inline]
    pub fn free(self) {
        self.unfreeze(0);
    }

    #[inline]
    #[track_caller]
    fn set(&self, count: u32) {
        // A swap, since failed gets add to the word meanwhile and loom cannot order a plain store
        // against them.
        // Release: pairs with the acquire in `get_speculative` and `get_many`.
        self.page.0.swap(encode(count), Release);
    }
}

impl Drop for Frozen<'_> {
    #[inline]
    fn drop(&mut self) {
        self.set(self.expected);
    }
}

impl Default for PageRef {
    /// A free page.
    fn default() -> Self {
        Self::new(0)
    }
}

impl fmt::Debug for PageRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = self.0.load(Relaxed);
        match references(word) {
            Some(count) => write!(f, "PageRef({count})"),
            None if is_frozen(word) => f.write_str("PageRef(frozen)"),
            None => f.write_str("PageRef(free)"),
        }
    }
}

impl fmt::Display for GetError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Frozen => "the page is frozen or free",
            Self::Overflow => "the page has too many references",
        })
    }
}

impl core::error::Error for GetError {}

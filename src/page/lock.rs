// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page lock: one bit, and a second that asks for a wake-up.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Deref;

use super::flags::{LOCKED, UPTODATE, WAITERS, WATCHED};
use super::{Kernel, Page, PageHandle};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::lru;
use crate::primitives::wait::{address, flag_and_sleep, wake_all};

/// A handle that holds its page's lock. Dropping it unlocks the page and drops the handle.
///
/// The lock keeps a page in its cache, unless the cache is dropped. It may be held across a sleep,
/// and sent to the interrupt that completes the page's I/O.
#[must_use = "the page is unlocked when this is dropped"]
pub struct LockedPage<K: Kernel>(PageHandle<K>);

impl<K: Kernel> PageHandle<K> {
    /// Locks the page, sleeping through the [`Platform`](crate::Platform) while another holds it.
    #[inline]
    #[doc(alias = "lock_page")]
    pub fn lock(self) -> LockedPage<K> {
        while !try_lock(self.page()) {
            wait_for_unlock(self.page());
        }
        LockedPage(self)
    }

    /// Locks the page if nobody holds it.
    ///
    /// # Errors
    ///
    /// The handle itself, if somebody does.
    #[inline]
    pub fn try_lock(self) -> Result<LockedPage<K>, Self> {
        if try_lock(self.page()) {
            Ok(LockedPage(self))
        } else {
            Err(self)
        }
    }
}

#[inline]
fn try_lock<K: Kernel>(page: &Page<K>) -> bool {
    // Acquire: pairs with the release in `unlock`.
    page.flags.fetch_or(LOCKED, Acquire) & LOCKED == 0
}

#[cold]
fn wait_for_unlock<K: Kernel>(page: &Page<K>) {
    loop {
        let flags = page.flags.load(Relaxed);
        if flags & LOCKED == 0 {
            return;
        }
        flag_and_sleep::<K::Platform>(&page.flags, flags, WAITERS, false);
    }
}

/// Acts on the `old` flags of a page that the caller has just unlocked.
#[inline]
fn notify<K: Kernel>(page: &'static Page<K>, old: u32) {
    #[cold]
    fn slowly<K: Kernel>(page: &'static Page<K>, old: u32) {
        if old & WAITERS != 0 {
            wake_all::<K::Platform>(address(&page.flags));
        }
        if old & WATCHED != 0 {
            lru::unlocked(page);
        }
    }

    if old & (WAITERS | WATCHED) != 0 {
        slowly(page, old);
    }
}

/// Clears the lock and `also`, and returns the old flags.
#[inline]
fn unlock<K: Kernel>(page: &Page<K>, also: u32) -> u32 {
    // Release: pairs with the acquire in `try_lock`.
    page.flags.fetch_and(!(LOCKED | WAITERS | also), Release)
}

impl<K: Kernel> LockedPage<K> {
    /// Unlocks the page, and keeps the handle.
    #[inline]
    #[doc(alias = "unlock_page")]
    pub fn unlock(self) -> PageHandle<K> {
        self.unlock_by(|page| unlock(page, 0))
    }

    /// The LRU's own unlock, which it need not hear of. It also clears the flags in `also`.
    #[inline]
    pub(crate) fn unlock_unwatched(self, also: u32) -> PageHandle<K> {
        self.unlock_by(|page| unlock(page, also) & !WATCHED)
    }

    /// [`mark_uptodate`](PageHandle::mark_uptodate) and [`unlock`](Self::unlock), in one step.
    #[inline]
    pub(crate) fn unlock_uptodate(self) -> PageHandle<K> {
        self.unlock_by(|page| {
            let done = |flags| Some(flags & !(LOCKED | WAITERS) | UPTODATE);
            // Release: pairs with the acquires in `try_lock` and `is_uptodate`.
            let (Ok(old) | Err(old)) = page.flags.fetch_update(Release, Relaxed, done);
            old
        })
    }

    #[inline]
    fn unlock_by(self, step: impl FnOnce(&Page<K>) -> u32) -> PageHandle<K> {
        // SAFETY: the reference passes from the old handle, which is never dropped.
        let handle = unsafe { PageHandle::adopt(ManuallyDrop::new(self).page()) };
        notify(handle.page(), step(handle.page()));
        handle
    }
}

impl<K: Kernel> Deref for LockedPage<K> {
    type Target = PageHandle<K>;

    #[inline]
    fn deref(&self) -> &PageHandle<K> {
        &self.0
    }
}

impl<K: Kernel> Drop for LockedPage<K> {
    #[inline]
    fn drop(&mut self) {
        notify(self.page(), unlock(self.page(), 0));
    }
}

impl<K: Kernel> fmt::Debug for LockedPage<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LockedPage").field(&self.0).finish()
    }
}

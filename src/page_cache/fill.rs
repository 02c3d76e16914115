// SPDX-License-Identifier: MIT OR Apache-2.0

//! Get-or-fill: racing fills of one index yield one page.

#![forbid(unsafe_code)]

use core::mem;

use super::store::Refusal;
use super::{CacheError, FillError, PageCache};
use crate::page::flags::{DIRTY, UPTODATE, USAGE};
use crate::page::{Kernel, LockedPage, PageHandle};
use crate::platform::insist;
use crate::sync::Waiting;

/// Locks `page`, by sleeping if that is allowed.
#[inline]
pub(super) fn lock<K: Kernel>(
    page: PageHandle<K>,
    waiting: Waiting,
) -> Result<LockedPage<K>, CacheError> {
    match waiting {
        Waiting::Allowed => Ok(page.lock()),
        Waiting::Forbidden => page.try_lock().map_err(|_| CacheError::Locked),
    }
}

/// Takes a page whose fill has failed or panicked out of its cache, before the waiters wake.
struct Abandon<'a, K: Kernel>(&'a LockedPage<K>, Waiting);

impl<K: Kernel> Drop for Abandon<'_, K> {
    fn drop(&mut self) {
        insist(|| _ = self.0.leave_cache(self.1));
    }
}

impl<K: Kernel> PageCache<K> {
    /// The up-to-date page that covers `index`.
    ///
    /// If none is cached, `allocate` supplies one, which is inserted locked; `fill` reads its data
    /// in and may add it to an LRU. Others who want the index sleep until that is over, and get the
    /// same page; a page that they allocated is dropped. Each closure runs at most once.
    ///
    /// `allocate` may supply a compound page, which goes where it covers `index`, or a used one,
    /// which stops being dirty, up to date and accessed. `fill` may be given a placeholder that
    /// [`insert`](Self::insert) left, and can ask for its [`location`](PageHandle::location).
    ///
    /// # Errors
    ///
    /// - [`FillError::Hook`] if a closure fails. The page is taken out again, and the first waiter
    ///   tries its own fill.
    /// - [`Occupied`](CacheError::Occupied) if a compound page would overlap others: try a smaller.
    /// - [`Owned`](CacheError::Owned), [`NoMemory`](CacheError::NoMemory) or
    ///   [`Overflow`](CacheError::Overflow).
    #[inline]
    #[doc(alias("read_cache_page", "read_cache_folio"))]
    pub fn get_or_fill<E>(
        &self,
        index: usize,
        allocate: impl FnOnce() -> Result<PageHandle<K>, E>,
        fill: impl FnOnce(&LockedPage<K>) -> Result<(), E>,
    ) -> Result<PageHandle<K>, FillError<E>> {
        self.fill_with(index, Waiting::Allowed, allocate, fill)
    }

    /// As [`get_or_fill`](Self::get_or_fill), but it does not sleep.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked), if another fill is under way.
    #[inline]
    pub fn try_get_or_fill<E>(
        &self,
        index: usize,
        allocate: impl FnOnce() -> Result<PageHandle<K>, E>,
        fill: impl FnOnce(&LockedPage<K>) -> Result<(), E>,
    ) -> Result<PageHandle<K>, FillError<E>> {
        self.fill_with(index, Waiting::Forbidden, allocate, fill)
    }

    #[inline]
    fn fill_with<E>(
        &self,
        index: usize,
        waiting: Waiting,
        allocate: impl FnOnce() -> Result<PageHandle<K>, E>,
        fill: impl FnOnce(&LockedPage<K>) -> Result<(), E>,
    ) -> Result<PageHandle<K>, FillError<E>> {
        let (mut allocate, mut unused) = (Some(allocate), None);
        let page = loop {
            match self.get(index) {
                Ok(page) if page.is_uptodate() => return Ok(page),
                Ok(page) => {
                    let page = lock(page, waiting)?;
                    // Its fill may have failed while we waited.
                    if self.holds(index, &page) {
                        break page;
                    }
                }
                Err(CacheError::Absent) => {
                    if let Some(allocate) = allocate.take() {
                        unused = Some(allocate().map_err(FillError::Hook)?);
                    }
                    let page =
                        lock(unused.take().expect("a page that lost a race is kept"), waiting)?;
                    let ours = page.try_clone().map_err(|_| CacheError::Overflow)?;
                    let store = self.store_or_create(waiting).map_err(CacheError::from)?;
                    // A recycled page's flags describe what it held before.
                    match store.insert(index, ours, DIRTY | UPTODATE | USAGE, waiting) {
                        Ok(()) => break page,
                        Err((Refusal::Present, _)) => unused = Some(page.unlock()),
                        Err((Refusal::Error(error), _)) => return Err(error.into()),
                    }
                }
                Err(error) => return Err(error.into()),
            }
        };
        if !page.is_uptodate() {
            let abandon = Abandon(&page, waiting);
            fill(&page).map_err(FillError::Hook)?;
            mem::forget(abandon);
        }
        Ok(page.unlock_uptodate())
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Finding pages: by index, by range, and the dirty ones.

use core::fmt;
use core::iter::FusedIterator;
use core::ops::{Bound, RangeBounds};

use super::radix::{Epoch, Found};
use super::store::Store;
use super::{CacheError, PageCache};
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::{relax, Section};
use crate::GetError;

/// How many pages an iterator takes in one section.
const BATCH: usize = 15;

/// Why a page that a reader found is not its answer.
enum Miss<K: Kernel> {
    /// Look again. The reference may be the page's last, so it is dropped outside the section.
    Retry(Option<PageHandle<K>>),
    Error(CacheError),
}

/// Turns what a reader found into a handle.
#[inline]
fn secure<K: Kernel>(found: &Found<'_, Page<K>>) -> Result<PageHandle<K>, Miss<K>> {
    match PageHandle::speculate(found.item) {
        // The frame may have been freed and reused before we had the reference.
        Ok(page) if found.is_current() => Ok(page),
        Ok(stranger) => Err(Miss::Retry(Some(stranger))),
        Err(GetError::Frozen) => Err(Miss::Retry(None)),
        Err(GetError::Overflow) if found.is_current() => Err(Miss::Error(CacheError::Overflow)),
        Err(GetError::Overflow) => Err(Miss::Retry(None)),
    }
}

impl<K: Kernel> Miss<K> {
    /// Outside the section: gets ready to look again, or gives the error.
    #[inline]
    fn settle(self) -> Result<(), CacheError> {
        match self {
            Self::Retry(stranger) => {
                drop(stranger);
                relax::<K::Platform>();
                Ok(())
            }
            Self::Error(error) => Err(error),
        }
    }
}

impl<K: Kernel> PageCache<K> {
    /// The page that covers `index`, without a lock. It may not be up to date yet.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent) or [`Overflow`](CacheError::Overflow).
    #[inline(always)]
    #[doc(alias("find_get_page", "filemap_get_folio"))]
    pub fn get(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        let store = self.store().ok_or(CacheError::Absent)?;
        Self::get_once(store, index).or_else(|miss| match miss {
            Miss::Error(error) => Err(error),
            miss => Self::get_again(store, index, miss),
        })
    }

    #[inline(always)]
    fn get_once(store: &Store<K>, index: usize) -> Result<PageHandle<K>, Miss<K>> {
        let section = store.name.rcu.read();
        // SAFETY: that is the store's domain.
        let found = unsafe { store.tree.find(index, &section) };
        secure(&found.ok_or(Miss::Error(CacheError::Absent))?)
    }

    #[cold]
    #[inline(never)]
    fn get_again(
        store: &Store<K>,
        index: usize,
        mut miss: Miss<K>,
    ) -> Result<PageHandle<K>, CacheError> {
        loop {
            miss.settle()?;
            match Self::get_once(store, index) {
                Ok(page) => return Ok(page),
                Err(again) => miss = again,
            }
        }
    }

    /// The pages that cover any of `range`, in order, without a lock. It takes 15 references at a
    /// time, which keep those pages from being reclaimed, so do not sleep long between two.
    #[doc(alias("find_get_pages", "filemap_get_folios"))]
    pub fn range(&self, range: impl RangeBounds<usize>) -> Pages<'_, K> {
        Pages::new(self.store(), bounds(&range), None)
    }

    /// The pages in `range` that are dirty or being written at this call and when it gets to them,
    /// in order. It takes the cache's lock, visits no clean page, and holds none between two items.
    ///
    /// A page that is dirtied later is left out, so a writer cannot keep it going. While two such
    /// walks of one cache overlap, they may also meet the near neighbours of their pages.
    #[doc(alias = "filemap_get_folios_tag")]
    pub fn dirty(&self, range: impl RangeBounds<usize>) -> Pages<'_, K> {
        let store = self.store();
        let walk = store.map(|store| store.lock(&Section::enter()).tree.begin_walk());
        Pages::new(store, bounds(&range), walk)
    }
}

/// The first and last index of a range if it has any, or why it is none.
pub(super) type Bounds = Result<Option<(usize, usize)>, CacheError>;

pub(super) fn bounds(range: &impl RangeBounds<usize>) -> Bounds {
    let first = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.checked_add(1).ok_or(CacheError::InvalidRange)?,
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(&end) | Bound::Excluded(&end) if end < first => {
            Err(CacheError::InvalidRange)
        }
        Bound::Included(&last) => Ok(Some((first, last))),
        Bound::Excluded(&end) => Ok((end != first).then(|| (first, end - 1))),
        Bound::Unbounded => Ok(Some((first, usize::MAX))),
    }
}

/// An iterator over cached pages, each with the index of its first frame.
///
/// It meets every page that stays cached while it runs, once. An
/// [`InvalidRange`](CacheError::InvalidRange) or an [`Overflow`](CacheError::Overflow) is its last
/// item.
#[must_use = "an iterator does nothing until it is used"]
pub struct Pages<'a, K: Kernel> {
    store: Option<&'a Store<K>>,
    /// For a walk over the dirty pages, when it began.
    walk: Option<Epoch>,
    /// The indices still to look at, or the error to end with.
    rest: Bounds,
    batch: [Option<(usize, PageHandle<K>)>; BATCH],
    taken: usize,
}

impl<'a, K: Kernel> Pages<'a, K> {
    pub(super) fn new(store: Option<&'a Store<K>>, rest: Bounds, walk: Option<Epoch>) -> Self {
        Self { store, walk, rest, batch: [const { None }; BATCH], taken: 0 }
    }

    /// Fills the empty batch with what `next` finds in the rest of the range.
    fn gather(
        &mut self,
        mut next: impl FnMut((usize, usize)) -> Option<(usize, Result<PageHandle<K>, Miss<K>>)>,
    ) -> Result<(), Miss<K>> {
        self.taken = 0;
        for entry in &mut self.batch[..if self.walk.is_some() { 1 } else { BATCH }] {
            let Ok(Some((first, last))) = self.rest else { break };
            let Some((index, page)) = next((first, last)) else {
                self.rest = Ok(None);
                break;
            };
            let page = page?;
            let tail = page.page().frames() - 1;
            self.rest = Ok((index | tail < last).then(|| ((index | tail) + 1, last)));
            *entry = Some((index & !tail, page));
        }
        Ok(())
    }

    fn refill(&mut self, store: &Store<K>) {
        let result = if let Some(walk) = self.walk {
            let section = Section::enter();
            let locked = store.lock(&section);
            self.gather(|rest| {
                let (index, page) = locked.tree.first_marked(rest, walk)?;
                let overflow = |_| Miss::Error(CacheError::Overflow);
                Some((index, PageHandle::speculate(page).map_err(overflow)))
            })
        } else {
            let section = store.name.rcu.read();
            // SAFETY: that is the store's domain.
            let find = |rest| unsafe { store.tree.find_from(rest, &section) };
            self.gather(|rest| find(rest).map(|(index, found)| (index, secure(&found))))
        };
        if let Err(error) = result.or_else(Miss::settle) {
            self.rest = Err(error);
        }
    }
}

impl<K: Kernel> Iterator for Pages<'_, K> {
    type Item = Result<(usize, PageHandle<K>), CacheError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.batch.get_mut(self.taken).and_then(Option::take) {
                self.taken += 1;
                return Some(Ok(entry));
            }
            match self.rest {
                Ok(Some(_)) => self.refill(self.store?),
                Ok(None) => return None,
                Err(error) => {
                    self.rest = Ok(None);
                    return Some(Err(error));
                }
            }
        }
    }
}

impl<K: Kernel> FusedIterator for Pages<'_, K> {}

impl<K: Kernel> fmt::Debug for Pages<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pages").field("rest", &self.rest).finish_non_exhaustive()
    }
}

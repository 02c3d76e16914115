// SPDX-License-Identifier: MIT OR Apache-2.0

//! Taking pages out of a cache whoever holds them.

use core::ops::{Range, RangeBounds};

use super::fill::lock;
use super::home::lock_owner;
use super::lookup::bounds;
use super::store::{Garbage, Store};
use super::{CacheError, PageCache};
use crate::page::{Kernel, LockedPage, PageHandle, Releaser};
use crate::platform::{Section, CHUNK};
use crate::sync::Waiting;

/// What a truncation does to one page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// The index of the page's first frame.
    pub index: usize,
    /// Which of the page's frames are in the range, counted from its first.
    pub frames: Range<usize>,
    /// Whether that is all of them, so that the page goes. Otherwise it stays.
    pub whole: bool,
}

impl Cut {
    /// For a page of `frames` frames that covers `index`, which is from `first` to `last`.
    #[inline]
    fn new(index: usize, frames: usize, (first, last): (usize, usize)) -> Self {
        let index = index & !(frames - 1);
        let inside = first.saturating_sub(index)..(last - index).min(frames - 1) + 1;
        Self { index, whole: inside == (0..frames), frames: inside }
    }

    /// The first index after those that are cut, unless they end the range at `last`.
    #[inline]
    fn next(&self, last: usize) -> Option<usize> {
        Some(self.index + (self.frames.end - 1)).filter(|&end| end < last).map(|end| end + 1)
    }
}

impl<K: Kernel> LockedPage<K> {
    /// Takes the page out of its cache, dirty or not. Other holders keep their handles, and the
    /// frame is released at the last put.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent) if it is in no cache.
    #[inline]
    #[doc(alias("delete_from_page_cache", "filemap_remove_folio"))]
    pub fn remove_from_cache(&self) -> Result<(), CacheError> {
        self.leave_cache(Waiting::Allowed)
    }

    #[inline]
    pub(super) fn leave_cache(&self, waiting: Waiting) -> Result<(), CacheError> {
        let mut garbage = Garbage::new(waiting);
        let _cached = {
            let section = Section::enter();
            let mut locked = lock_owner(self.page(), &section).ok_or(CacheError::Absent)?;
            // SAFETY: that is the page's store, whose reference to it we take over.
            unsafe {
                locked.remove(self.page(), None, &mut garbage);
                PageHandle::adopt(self.page())
            }
        };
        Ok(())
    }
}

/// One truncation.
struct Truncation<'a, K: Kernel> {
    store: &'a Store<K>,
    range: (usize, usize),
    /// The first index that is still to be looked at.
    next: Option<usize>,
    waiting: Waiting,
    releaser: Releaser<K>,
    frames: usize,
}

impl<K: Kernel> Truncation<'_, K> {
    /// Under one hold of the lock, frees up to `most` pages that only the cache holds. Returns the
    /// page that it stopped at, if it could not treat that so.
    fn free_unheld(&mut self, most: usize) -> Result<Option<(PageHandle<K>, Cut)>, CacheError> {
        self.releaser.make_room(most);
        let (last, mut garbage) = (self.range.1, Garbage::new(self.waiting));
        let section = Section::enter();
        let mut locked = self.store.lock(&section);
        for _ in 0..most.max(1) {
            let near = |next| Some((next, locked.tree.get(next)?));
            let found =
                self.next.and_then(|at| near(at).or_else(|| locked.tree.first_in((at, last))));
            let Some((index, page)) = found else {
                self.next = None;
                break;
            };
            let cut = Cut::new(index, page.frames(), self.range);
            self.next = cut.next(last);
            // Whoever has a page's lock, or maps it, has a reference.
            let Some(frozen) = (cut.whole && most != 0).then(|| page.refs.freeze(1)).flatten()
            else {
                let page = PageHandle::speculate(page).map_err(|_| CacheError::Overflow)?;
                return Ok(Some((page, cut)));
            };
            self.frames += cut.frames.end;
            // SAFETY: the page is in this store, and then free by our doing.
            unsafe {
                locked.remove(page, Some(&frozen), &mut garbage);
                frozen.free();
                self.releaser.push(page);
            }
        }
        Ok(None)
    }
}

impl<K: Kernel> PageCache<K> {
    /// Takes out the page that covers `index`, dirty or not, once nobody else has its lock.
    ///
    /// # Errors
    ///
    /// [`Absent`](CacheError::Absent) or [`Overflow`](CacheError::Overflow).
    #[inline]
    pub fn remove(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        self.remove_one(index, Waiting::Allowed)
    }

    /// As [`remove`](Self::remove), but it does not sleep.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked).
    #[inline]
    pub fn try_remove(&self, index: usize) -> Result<PageHandle<K>, CacheError> {
        self.remove_one(index, Waiting::Forbidden)
    }

    #[inline]
    fn remove_one(&self, index: usize, waiting: Waiting) -> Result<PageHandle<K>, CacheError> {
        let (store, mut garbage) = (self.store().ok_or(CacheError::Absent)?, Garbage::new(waiting));
        let unheld = {
            let section = Section::enter();
            let mut locked = store.lock(&section);
            let page = locked.tree.get(index).ok_or(CacheError::Absent)?;
            // SAFETY: the page is in this store, whose reference to it we take over.
            page.refs.freeze(1).map(|frozen| unsafe {
                locked.remove(page, Some(&frozen), &mut garbage);
                PageHandle::adopt(page)
            })
        };
        drop(garbage);
        unheld.map_or_else(|| self.remove_held(index, waiting), Ok)
    }

    #[inline(never)]
    fn remove_held(&self, index: usize, waiting: Waiting) -> Result<PageHandle<K>, CacheError> {
        loop {
            let page = lock(self.get(index)?, waiting)?;
            if self.holds(index, &page) && page.leave_cache(waiting).is_ok() {
                return Ok(page.unlock());
            }
        }
    }

    /// Takes out the pages that lie wholly inside `range`, dirty or not, and returns how many
    /// frames they had. It sleeps for the lock of each that is locked.
    ///
    /// The kernel keeps new pages out of the range meanwhile. A compound page that sticks out stays
    /// with all its data; to zero its part, or to unmap pages, use
    /// [`truncate_with`](Self::truncate_with).
    ///
    /// # Errors
    ///
    /// [`InvalidRange`](CacheError::InvalidRange), or [`Overflow`](CacheError::Overflow) once the
    /// pages before that one are out.
    #[doc(alias = "truncate_inode_pages_range")]
    pub fn truncate(&self, range: impl RangeBounds<usize>) -> Result<usize, CacheError> {
        self.cut(&range, Waiting::Allowed, None)
    }

    /// As [`truncate`](Self::truncate), but it does not sleep.
    ///
    /// # Errors
    ///
    /// Also [`Locked`](CacheError::Locked), once the pages before that one are out.
    pub fn try_truncate(&self, range: impl RangeBounds<usize>) -> Result<usize, CacheError> {
        self.cut(&range, Waiting::Forbidden, None)
    }

    /// As [`truncate`](Self::truncate), but first gives `hook` each page that covers any of `range`,
    /// locked and still cached.
    ///
    /// The hook unmaps the frames that are [cut](Cut). If the page stays, it also zeroes those and
    /// marks the page dirty, or their old data comes back when the file grows.
    ///
    /// # Errors
    ///
    /// As [`truncate`](Self::truncate).
    pub fn truncate_with(
        &self,
        range: impl RangeBounds<usize>,
        mut hook: impl FnMut(&LockedPage<K>, Cut),
    ) -> Result<usize, CacheError> {
        self.cut(&range, Waiting::Allowed, Some(&mut hook))
    }

    /// As [`truncate_with`](Self::truncate_with), but it does not sleep.
    ///
    /// # Errors
    ///
    /// As [`try_truncate`](Self::try_truncate).
    pub fn try_truncate_with(
        &self,
        range: impl RangeBounds<usize>,
        mut hook: impl FnMut(&LockedPage<K>, Cut),
    ) -> Result<usize, CacheError> {
        self.cut(&range, Waiting::Forbidden, Some(&mut hook))
    }

    fn cut(
        &self,
        range: &impl RangeBounds<usize>,
        waiting: Waiting,
        mut hook: Option<Hook<'_, K>>,
    ) -> Result<usize, CacheError> {
        let (Some(range), Some(store)) = (bounds(range)?, self.store()) else { return Ok(0) };
        let (next, releaser) = (Some(range.0), Releaser::new());
        let mut run = Truncation { store, range, next, waiting, releaser, frames: 0 };
        while run.next.is_some() {
            let stopped = run.free_unheld(if hook.is_some() { 0 } else { CHUNK })?;
            let wanted = |(_, cut): &(_, Cut)| cut.whole || hook.is_some();
            // Our reference keeps the page from being migrated, so nothing inherits its place.
            let Some((page, cut)) = stopped.filter(wanted) else { continue };
            let page = page.try_lock().or_else(|page| {
                // The lock's holder may be waiting for memory.
                run.releaser.flush();
                lock(page, waiting)
            })?;
            if self.holds(cut.index, &page) {
                hook.iter_mut().for_each(|hook| hook(&page, cut.clone()));
                if cut.whole && self.holds(cut.index, &page) && page.leave_cache(waiting).is_ok() {
                    run.frames += cut.frames.end;
                }
            }
            run.releaser.put(page.unlock());
        }
        Ok(run.frames)
    }
}

type Hook<'a, K> = &'a mut dyn FnMut(&LockedPage<K>, Cut);

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Taking given pages off an LRU, wherever on it they are.

#![forbid(unsafe_code)]

use super::place::{Place, Stage};
use super::{Lru, LruError, LruList};
use crate::arch::prefetchw;
use crate::intrusive::raw::prefetch_neighbours;
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::{for_each_chunk, relax, Section, CHUNK};

/// How many pages ahead a batch fetches neighbours.
const LOOKAHEAD: usize = 10;

/// Takes `page` off its LRU if `wanted` accepts its place, and returns that place. With `keep`, the
/// page is left `Moving` in the caller's hands.
#[inline(never)]
pub(super) fn take_off<K: Kernel>(
    page: &'static Page<K>,
    wanted: impl Fn(Place<K>) -> bool,
    keep: bool,
    section: &Section<K::Platform>,
) -> Option<Place<K>> {
    loop {
        let place = page.place.get().filter(|&place| wanted(place))?;
        let (lru, then) = (place.lru(), keep.then(|| place.at(Stage::Moving)));
        let taken = match place.stage() {
            Stage::Listed => {
                prefetch_neighbours(&page.node);
                lru.unlink(page, place, then, section)
            }
            Stage::Buffered => lru.unbuffer(page, place, then, section),
            Stage::Aside if lru.unshelve(page, place, then, section) => return Some(place),
            Stage::Aside => false,
            Stage::Isolated => return None,
            // We hold no lock here, so the mover is not waiting for us.
            Stage::Moving => {
                relax::<K::Platform>();
                false
            }
        };
        if taken {
            lru.account(place.list(), page.frames().wrapping_neg(), section);
            return Some(place);
        }
    }
}

/// Takes a page that has lost its last reference off its LRU. It cannot be isolated.
#[inline]
pub(crate) fn forget<K: Kernel>(page: &'static Page<K>) {
    if let Some(place) = page.place.get() {
        let section = Section::enter();
        prefetch_neighbours(&page.node);
        if place.lru().unlink_quickly(page, &section).is_none() {
            take_off(page, |_| true, false, &section);
        }
    }
}

/// [`forget`] for at most `CHUNK` pages.
pub(crate) fn forget_many<K: Kernel>(pages: &[&'static Page<K>]) {
    if let Some(place) = pages.iter().find_map(|page| page.place.get()) {
        if place.lru().remove_chunk(pages) != pages.len() {
            // Some may be on other LRUs.
            pages.iter().for_each(|page| forget(page));
        }
    }
}

impl<K: Kernel> Lru<K> {
    /// Takes `page` off this LRU, and says which list it was on. Other CPUs may do the same to
    /// other pages at the same time.
    ///
    /// # Errors
    ///
    /// [`LruError::NotHere`] if it is not on this LRU, or is isolated.
    #[inline]
    pub fn remove(&self, page: &PageHandle<K>) -> Result<LruList, LruError> {
        let (page, section) = (page.page(), Section::enter_unwinding());
        prefetch_neighbours(&page.node);
        self.unlink_quickly(page, &section)
            .or_else(|| take_off(page, |place| place.is_on(self), false, &section))
            .map(Place::list)
            .ok_or(LruError::NotHere)
    }

    /// Takes those of `pages` that are on this LRU off it, and counts them. It is faster than
    /// removing them one by one.
    pub fn remove_many<'p>(&self, pages: impl IntoIterator<Item = &'p PageHandle<K>>) -> usize {
        let pages = pages.into_iter().map(PageHandle::page).inspect(|&page| prefetchw(page));
        let mut removed = 0;
        for_each_chunk(pages, |chunk| removed += self.remove_chunk(chunk));
        removed
    }

    fn remove_chunk(&self, pages: &[&'static Page<K>]) -> usize {
        let here = |place: Place<K>| place.is_on(self);
        let Some(lru) = pages.iter().find_map(|page| page.place.get().filter(|&at| here(at)))
        else {
            return 0;
        };
        let (lru, few_cpus) = (lru.lru(), self.has_few_cpus());
        // An exclusive holder must not wait for memory. A shared one works while lines arrive.
        let ahead = if few_cpus { CHUNK } else { LOOKAHEAD };
        pages.iter().take(ahead).for_each(|page| prefetch_neighbours(&page.node));
        let section = Section::enter_unwinding();
        let mut rest = if let Some(lists) = few_cpus.then(|| lru.try_exclusive(&section)).flatten()
        {
            self.sweep(pages, CHUNK, &section, |page, at| lists.unlink(page, at, None))
        } else if let Some(shared) = self.shared(&section) {
            self.sweep(pages, ahead, &section, |page, at| shared.try_unlink(page, at, None))
        } else {
            self.sweep(pages, ahead, &section, |page, at| lru.unlink(page, at, None, &section))
        };
        let mut removed = pages.len();
        while rest != 0 {
            let page = pages[rest.trailing_zeros() as usize];
            removed -= usize::from(take_off(page, here, false, &section).is_none());
            rest &= rest - 1;
        }
        removed
    }

    /// Offers `unlink` each of `pages` that is listed here. Bit `i` of the result says that it did
    /// not take `pages[i]`.
    #[inline(always)]
    fn sweep(
        &self,
        pages: &[&'static Page<K>],
        ahead: usize,
        section: &Section<K::Platform>,
        unlink: impl Fn(&'static Page<K>, Place<K>) -> bool,
    ) -> u32 {
        const { assert!(CHUNK <= u32::BITS as usize) };
        let (mut frames, mut rest) = ([0_usize; 2], 0);
        for (i, &page) in pages.iter().enumerate() {
            if let Some(later) = pages.get(i + ahead) {
                prefetch_neighbours(&later.node);
            }
            let place = page.place.get().filter(|at| at.is_listed_on(self));
            match place.filter(|&at| unlink(page, at)) {
                Some(place) => frames[place.list() as usize] += page.frames(),
                None => rest |= 1 << i,
            }
        }
        for list in [LruList::Inactive, LruList::Active] {
            self.account(list, frames[list as usize].wrapping_neg(), section);
        }
        rest
    }
}

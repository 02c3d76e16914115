// SPDX-License-Identifier: MIT OR Apache-2.0

//! Taking given pages off an LRU, wherever on it they are.

#![forbid(unsafe_code)]

use super::place::{Place, Stage};
use super::{Lru, LruError, LruList};
use crate::arch::prefetchw;
use crate::intrusive::raw::{prefetch_neighbours, CHUNK};
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::{relax, Section};

/// Takes `page` off its LRU if `wanted` accepts its place, and returns that place. With `keep`, the
/// page is left `Moving` in the caller's hands.
#[inline]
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
    if page.place.get().is_some() {
        take_off(page, |_| true, false, &Section::enter());
    }
}

/// [`forget`] for at most `CHUNK` pages.
pub(crate) fn forget_many<K: Kernel>(pages: &[&'static Page<K>]) {
    if let Some(place) = pages.iter().find_map(|page| page.place.get()) {
        place.lru().remove_chunk(pages);
        // Some may be on other LRUs.
        pages.iter().for_each(|page| forget(page));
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
        take_off(page.page(), |place| place.is_on(self), false, &Section::enter())
            .map(Place::list)
            .ok_or(LruError::NotHere)
    }

    /// Takes those of `pages` that are on this LRU off it, and counts them. It is faster than
    /// removing them one by one.
    pub fn remove_many<'p>(&self, pages: impl IntoIterator<Item = &'p PageHandle<K>>) -> usize {
        let mut pages = pages.into_iter().map(PageHandle::page).inspect(|&page| prefetchw(page));
        let mut removed = 0;
        while let Some(first) = pages.next() {
            let mut chunk = [first; CHUNK];
            let len = 1 + chunk[1..].iter_mut().zip(&mut pages).map(|(to, it)| *to = it).count();
            removed += self.remove_chunk(&chunk[..len]);
        }
        removed
    }

    fn remove_chunk(&self, pages: &[&'static Page<K>]) -> usize {
        pages.iter().for_each(|page| prefetch_neighbours(&page.node));
        let section = Section::enter();
        let here = |place: Place<K>| place.is_on(self);
        // One stay in shared mode serves the listed pages. Bit `i` says that it took `pages[i]`.
        let mut done = 0_u32;
        const { assert!(CHUNK <= u32::BITS as usize) };
        if let Some(shared) = self.shared(&section) {
            let mut frames = [0_usize; 2];
            for (i, page) in pages.iter().enumerate() {
                let place = page.place.get().filter(|&at| here(at) && at.stage() == Stage::Listed);
                if let Some(place) = place.filter(|&at| shared.try_unlink(page, at, None)) {
                    frames[place.list() as usize] += page.frames();
                    done |= 1 << i;
                }
            }
            for list in [LruList::Inactive, LruList::Active] {
                self.account(list, frames[list as usize].wrapping_neg(), &section);
            }
        }
        let taken = |&(i, page): &(usize, &&'static Page<K>)| {
            done & (1 << i) != 0 || take_off(page, here, false, &section).is_some()
        };
        pages.iter().enumerate().filter(taken).count()
    }
}

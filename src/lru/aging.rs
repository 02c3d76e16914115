// SPDX-License-Identifier: MIT OR Apache-2.0

//! How pages move between the lists, and along them.

use super::adaptive::{condemn, count_access};
use super::lists::End;
use super::place::{Place, Stage};
use super::remove::take_off;
use super::{Lru, LruError, LruList, Reason};
use crate::arch::atomic::Ordering::Relaxed;
use crate::intrusive::raw::Ring;
use crate::page::flags::{ACCESSES, REFERENCED};
use crate::page::{Kernel, PageHandle};
use crate::platform::{Section, CHUNK};

impl<K: Kernel> PageHandle<K> {
    /// Records an access. The first marks the page as referenced, and a second moves it from the
    /// inactive list to the active one. On a page that is both already, it writes nothing.
    ///
    /// On an [adaptive](Lru::adaptive) LRU it only counts, up to three, and then writes nothing.
    #[inline(always)]
    #[doc(alias = "mark_page_accessed")]
    pub fn mark_accessed(&self) {
        if !self.is_referenced() {
            self.page().flags.fetch_or(REFERENCED, Relaxed);
            return;
        }
        match self.page().place.get() {
            Some(place) if place.lru().policy().is_none() => {
                if place.list() == LruList::Inactive && place.stage() != Stage::Isolated {
                    self.activate();
                }
            }
            // A page that is on no LRU may be about to join an adaptive one.
            _ => count_access(self.page()),
        }
    }

    fn activate(&self) {
        let (page, section) = (self.page(), Section::enter_unwinding());
        let inactive = |place: Place<K>| place.list() == LruList::Inactive;
        if let Some(old) = take_off(page, inactive, true, &section) {
            page.take(ACCESSES);
            let moved = old.lru().buffer(page, true, LruList::Active, &section);
            debug_assert!(moved.is_ok(), "nobody else takes a moving page");
        }
    }

    /// The list that the page is on, buffered for or counted in just now. An isolated page is on
    /// none, and nor is one that is set aside as unevictable.
    #[inline]
    pub fn lru_list(&self) -> Option<LruList> {
        let counted = |place: &Place<K>| {
            place.stage() != Stage::Isolated && place.reason() != Some(Reason::Unevictable)
        };
        self.page().place.get().filter(counted).map(Place::list)
    }

    /// Takes this page off its LRU, and adds `heir` to the same list unless it is on one.
    pub(crate) fn bequeath_lru(&self, heir: &Self, section: &Section<K::Platform>) {
        if let Some(old) = take_off(self.page(), |_| true, false, section) {
            let _ = old.lru().buffer(heir.page(), false, old.list(), section);
        }
        // The heir may have had a place of its own, for a state that it no longer has.
        heir.restore(section);
    }
}

impl<K: Kernel> Lru<K> {
    /// Moves `page` to the cold end of the inactive list and forgets its accesses, so that it is
    /// the next to be reclaimed.
    ///
    /// # Errors
    ///
    /// [`LruError::NotHere`] if it is not on this LRU, or is isolated.
    #[doc(alias = "rotate_reclaimable_page")]
    pub fn rotate(&'static self, page: &PageHandle<K>) -> Result<(), LruError> {
        let (handle, page, section) = (page, page.page(), Section::enter_unwinding());
        take_off(page, |place| place.is_on(self), true, &section).ok_or(LruError::NotHere)?;
        page.take(ACCESSES);
        if self.policy().is_some() {
            condemn(page);
        }
        // SAFETY: the page is moving in our hands.
        unsafe { self.link_inactive(page, End::Cold, &section) };
        handle.cull(&section);
        Ok(())
    }

    /// Looks at up to `n` pages from the cold end of the active list, once each. A referenced one
    /// loses that mark and goes round again; the others become inactive. Returns how many frames
    /// did.
    #[doc(alias = "shrink_active_list")]
    pub fn age(&'static self, n: usize) -> usize {
        // The pass ends when the first page that it spared comes round. That page may leave, so
        // the count bounds it too.
        let mut left = n.min(self.listed_frames(LruList::Active));
        let (mut first_spared, mut demoted) = (None, 0);
        while left != 0 {
            let section = Section::enter_unwinding();
            let mut lists = self.exclusive(&section);
            let (mut hot, mut cold, mut frames) = (Ring::new(), Ring::new(), 0_usize);
            for _ in 0..left.min(CHUNK) {
                if first_spared.is_some_and(|page| lists.is_coldest(page, LruList::Active)) {
                    break;
                }
                let Some(page) = lists.pop_cold(LruList::Active) else { break };
                let spared = page.take(ACCESSES);
                first_spared = first_spared.or(spared.then_some(page));
                frames += if spared { 0 } else { page.frames() };
                // SAFETY: the page is moving in our hands.
                unsafe { if spared { &mut hot } else { &mut cold }.push_front(page.node_ptr()) };
            }
            left = if hot.len() + cold.len() == CHUNK { left - CHUNK } else { 0 };
            // SAFETY: so are all the pages in both rings.
            unsafe {
                lists.link(hot, LruList::Active, End::Hot);
                lists.link(cold, LruList::Inactive, End::Hot);
            }
            self.account(LruList::Active, frames.wrapping_neg(), &section);
            self.account(LruList::Inactive, frames, &section);
            demoted += frames;
        }
        demoted
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The two lists and their locks: all that the two ways of [`Locking`] do differently.
//!
//! In batches, a link between two pages of a batch belongs to that batch's lock, and every other
//! link to the list lock, which is taken first and only in exclusive mode.

use super::place::{Place, Stage, FIRST, LAST};
use super::{Locking, Lru, LruList};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::intrusive::raw::{is_open, open, try_unlink, Ring};
use crate::list::smp::{unlink_alone, Lasting};
use crate::list::ListHead;
use crate::page::{Kernel, Page};
use crate::platform::Section;
use crate::sync::{array_of, ExclusiveHold, Line, RawTwoModeLock, SharedHold, SpinLock};

const BATCH_LOCKS: usize = if MODELLED { 2 } else { 32 };

/// With this few CPUs, one short exclusive hold costs less than a batch's locked instructions.
const FEW_CPUS: usize = if MODELLED { 1 } else { 4 };

/// Invariant: every node on a list comes from `Page::<K>::node_ptr`, and so is valid for ever.
pub(super) struct Lists<K: Kernel> {
    pub(super) locking: Locking,
    heads: [Line<ListHead>; 2],
    lock: RawTwoModeLock<K::Platform>,
    batch_locks: [Line<SpinLock<(), K::Platform>>; BATCH_LOCKS],
    /// How many batches there have been, which picks their locks in turn. Under the list lock.
    batches: Line<AtomicUsize>,
}

/// Which end of a list.
#[derive(Clone, Copy)]
pub(super) enum End {
    Hot,
    Cold,
}

/// Holds the list lock in exclusive mode.
pub(super) struct Exclusive<'a, K: Kernel> {
    lru: &'static Lru<K>,
    section: &'a Section<K::Platform>,
    _hold: ExclusiveHold<'a>,
}

/// Holds the list lock in shared mode, which only per-page locking uses.
pub(super) struct Shared<'a> {
    _hold: SharedHold<'a>,
}

impl<K: Kernel> Lists<K> {
    const_fn! {
        pub(super) const fn new(locking: Locking) -> Self {
            Self {
                locking,
                heads: [Line(ListHead::new()), Line(ListHead::new())],
                lock: RawTwoModeLock::new(),
                batch_locks: array_of![Line(SpinLock::new(())); BATCH_LOCKS],
                batches: Line(AtomicUsize::new(0)),
            }
        }
    }

    #[inline]
    fn head(&self, list: LruList) -> &ListHead {
        &self.heads[list as usize]
    }
}

impl<K: Kernel> Lru<K> {
    #[inline]
    pub(super) fn exclusive<'a>(
        &'static self,
        section: &'a Section<K::Platform>,
    ) -> Exclusive<'a, K> {
        self.opened(self.lists.lock.exclusive(), section)
    }

    #[inline]
    fn opened<'a>(
        &'static self,
        hold: ExclusiveHold<'a>,
        section: &'a Section<K::Platform>,
    ) -> Exclusive<'a, K> {
        // SAFETY: we have the lists to ourselves, and a `&'static` LRU never moves.
        self.lists.heads.iter().for_each(|head| unsafe { open(head) });
        Exclusive { lru: self, section, _hold: hold }
    }

    /// Shared mode, if this LRU has one.
    #[inline]
    pub(super) fn shared<'a>(&'a self, section: &'a Section<K::Platform>) -> Option<Shared<'a>> {
        (self.lists.locking == Locking::PerPage)
            .then(|| Shared { _hold: self.lists.lock.shared(section.cpu()) })
    }

    /// Whether a batch of removals should try for [`try_exclusive`](Self::try_exclusive).
    #[inline]
    pub(super) fn has_few_cpus(&self) -> bool {
        self.lists.locking == Locking::PerPage && self.lists.lock.width() <= FEW_CPUS
    }

    /// Exclusive mode for removals, if no other CPU is inside.
    #[inline]
    pub(super) fn try_exclusive<'a>(
        &'static self,
        section: &'a Section<K::Platform>,
    ) -> Option<Exclusive<'a, K>> {
        Some(self.opened(self.lists.lock.try_exclusive()?, section))
    }

    /// The usual case of a removal, in the fewest instructions, so that the next one's cache misses
    /// overlap with its own. It takes a listed page off for good, and counts its frames as gone.
    #[inline(always)]
    pub(super) fn unlink_quickly(
        &self,
        page: &'static Page<K>,
        section: &Section<K::Platform>,
    ) -> Option<Place<K>> {
        if self.lists.locking != Locking::PerPage {
            return None;
        }
        let seat = self.lists.lock.try_seated(section.cpu())?;
        let place = page.place.get().filter(|place| place.is_listed_on(self))?;
        // SAFETY: the seat is a hold in shared mode.
        unsafe { try_unlink_page(page, place, None) }.then(|| {
            self.counts(place.list(), section).unlinked(page.frames(), &seat);
            place
        })
    }

    /// Puts `page` at one end of the inactive list.
    ///
    /// # Safety
    ///
    /// The caller may change the page's place.
    pub(super) unsafe fn link_inactive(
        &'static self,
        page: &'static Page<K>,
        end: End,
        section: &Section<K::Platform>,
    ) {
        self.account(LruList::Inactive, page.frames(), section);
        if let (Some(policy), End::Cold) = (self.policy(), end) {
            policy.expect_one();
        }
        let mut one = Ring::new();
        // SAFETY: the caller's contract.
        unsafe {
            one.push_back(page.node_ptr());
            self.exclusive(section).link(one, LruList::Inactive, end);
        }
    }

    /// Puts `pages` at the hot end of `list`.
    ///
    /// # Safety
    ///
    /// As [`Exclusive::link`].
    #[inline(never)]
    pub(super) unsafe fn link_hot(
        &'static self,
        pages: Ring,
        list: LruList,
        section: &Section<K::Platform>,
    ) {
        let head = self.lists.head(list);
        // SAFETY: the caller's contract. Shared mode admits only `smp_list_*` calls, and a remover
        // needs the place to say `Listed`.
        unsafe {
            if let Some(_shared) = is_open(head).then(|| self.shared(section)).flatten() {
                let place = Some(Place::new(self, list, Stage::Listed, 0));
                pages.splice::<K::Platform>(head, |node| Page::of_node(node).place.set(place));
            } else {
                self.exclusive(section).link(pages, list, End::Hot);
            }
        }
    }

    /// Unlinks `page` and gives it the place `then`, unless it is no longer at the listed `place`.
    #[inline]
    pub(super) fn unlink(
        &'static self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
        section: &Section<K::Platform>,
    ) -> bool {
        match self.shared(section).map(|shared| shared.try_unlink(page, place, then)) {
            Some(true) => true,
            // Per page, the contention fallback; in batches, a sentinel.
            Some(false) => self.exclusive(section).unlink(page, place, then),
            None if place.ends() != 0 => self.exclusive(section).unlink(page, place, then),
            // SAFETY: the page is no sentinel.
            None => unsafe { self.unlink_from_batch(page, place, then, section) },
        }
    }

    /// # Safety
    ///
    /// `place` is a listed place of this LRU. If it is a sentinel's, the caller has the list lock.
    #[inline]
    unsafe fn unlink_from_batch(
        &self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
        section: &Section<K::Platform>,
    ) -> bool {
        let _batch = self.lists.batch_locks[place.tag() % BATCH_LOCKS].lock(section);
        // The page may have left, or become a sentinel, before we had the lock.
        if page.place.get() != Some(place) {
            return false;
        }
        let heir = match place.ends() {
            FIRST => Some(page.node.next()),
            LAST => Some(page.node.prev()),
            _ => None,
        };
        // SAFETY: our locks cover the page's links, and the heir is a page of the same batch.
        unsafe {
            if let Some(heir) = heir.map(|node| &Page::<K>::of_node(node).place) {
                heir.set(heir.get().map(|old| old.with(place.ends())));
            }
            unlink_alone(page.node_ptr());
        }
        page.place.set(then);
        true
    }
}

impl Shared<'_> {
    /// As [`Lru::unlink`] on the LRU that is held, but it also fails if the page stays contended.
    #[inline]
    pub(super) fn try_unlink<K: Kernel>(
        &self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
    ) -> bool {
        // SAFETY: we hold shared mode.
        unsafe { try_unlink_page(page, place, then) }
    }
}

/// # Safety
///
/// `place` is listed, and the caller holds its LRU in shared mode.
#[inline(always)]
unsafe fn try_unlink_page<K: Kernel>(
    page: &'static Page<K>,
    place: Place<K>,
    then: Option<Place<K>>,
) -> bool {
    if !page.place.claim(Some(place), place.at(Stage::Moving)) {
        return false;
    }
    // SAFETY: the claim makes us the one remover of a node whose splice has returned, and shared
    // mode admits only `smp_list_*` calls.
    let unlinked = unsafe { try_unlink::<K::Platform>(page.node_ptr(), Lasting) }.is_some();
    page.place.set(if unlinked { then } else { Some(place) });
    unlinked
}

impl<K: Kernel> Exclusive<'_, K> {
    /// As [`Lru::unlink`] on the LRU that is held.
    #[inline(always)]
    pub(super) fn unlink(
        &self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
    ) -> bool {
        if self.lru.lists.locking == Locking::Batches {
            // SAFETY: we have the list lock.
            return unsafe { self.lru.unlink_from_batch(page, place, then, self.section) };
        }
        let here = page.place.get() == Some(place);
        if here {
            // SAFETY: the page is on one of the lists, which we have to ourselves.
            unsafe { unlink_alone(page.node_ptr()) };
            page.place.set(then);
        }
        here
    }

    pub(super) fn is_empty(&self, list: LruList) -> bool {
        let head = self.lru.lists.head(list);
        core::ptr::eq(head.prev(), head)
    }

    /// Whether `page` is the coldest on `list`.
    pub(super) fn is_coldest(&self, page: &'static Page<K>, list: LruList) -> bool {
        self.lru.lists.head(list).prev() == page.node_ptr()
    }

    /// Takes the coldest page off `list`, and leaves it `Moving` in the caller's hands. It may have
    /// no references: its last put then waits.
    pub(super) fn pop_cold(&mut self, list: LruList) -> Option<&'static Page<K>> {
        let head = self.lru.lists.head(list);
        let node = head.prev();
        // SAFETY: the invariant covers every node but the head.
        let page = (!core::ptr::eq(node, head)).then(|| unsafe { Page::<K>::of_node(node) })?;
        // In batches the page is a sentinel, so either way its place needs our lock to change.
        let place = page.place.get()?;
        self.unlink(page, place, Some(place.at(Stage::Moving))).then_some(page)
    }

    /// Puts `pages` at one end of `list`, as one batch.
    ///
    /// # Safety
    ///
    /// Their nodes come from `Page::<K>::node_ptr`, and the caller may change their places.
    pub(super) unsafe fn link(&mut self, pages: Ring, list: LruList, end: End) {
        let (lists, len) = (&self.lru.lists, pages.len());
        let anchor = match end {
            End::Hot => lists.head(list),
            End::Cold => lists.head(list).prev(),
        };
        let tag = lists.batches.load(Relaxed);
        lists.batches.store(tag.wrapping_add(usize::from(len != 0)), Relaxed);
        let place = Place::new(self.lru, list, Stage::Listed, tag % BATCH_LOCKS);
        let mut done = 0;
        // SAFETY: the caller's contract. The link after `anchor` is the list lock's, and a remover
        // needs the place to say `Listed`.
        unsafe {
            pages.splice::<K::Platform>(anchor, |node| {
                done += 1;
                let ends = if done == 1 { FIRST } else { 0 } | if done == len { LAST } else { 0 };
                Page::of_node(node).place.set(Some(place.with(ends)));
            });
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pages that reclaim cannot free just now, kept out of its way until that may have changed.
//!
//! Each reason has a queue, and all are under one lock, which comes before the buffers' and the
//! lists'. A page returns to the inactive list when somebody unlocks it, and a held one also when
//! only its cache holds it. Reclaim looks at the queues for whatever those two signs miss.

use super::counts::add_alone;
use super::lists::End;
use super::place::{Place, Stage};
use super::remove::take_off;
use super::{Isolated, Lru, LruList};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::arch::smp_load_acquire;
use crate::intrusive::raw::Ring;
use crate::page::flags::{LOCKED, UNEVICTABLE, WATCHED};
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::{insist, Section};
use crate::sync::{array_of, SpinGuard, SpinLock};

/// Why a page is set aside; see [`SetAside`](super::SetAside).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Held,
    Declined,
    Failed,
    Unbacked,
    Dirty,
    Unevictable,
}

impl Reason {
    pub(crate) const ALL: [Self; 6] =
        [Self::Held, Self::Declined, Self::Failed, Self::Unbacked, Self::Dirty, Self::Unevictable];

    /// The reasons whose pages are counted in `list`.
    pub(super) fn of(list: LruList) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |&it| it != Self::Unevictable && it.list() == list)
    }

    fn list(self) -> LruList {
        if self == Self::Dirty {
            LruList::Inactive
        } else {
            LruList::Active
        }
    }
}

const REASONS: usize = Reason::ALL.len();

impl<K: Kernel> Place<K> {
    /// Why the page is set aside, if it is.
    #[inline]
    pub(super) fn reason(self) -> Option<Reason> {
        (self.stage() == Stage::Aside).then(|| Reason::ALL[self.tag() % REASONS])
    }
}

pub(super) struct Aside<K: Kernel> {
    /// Invariant: each holds the pages whose place is `Aside` with its tag, the oldest at the back.
    queues: SpinLock<[Ring; REASONS], K::Platform>,
    /// Written under that lock.
    frames: [AtomicUsize; REASONS],
}

impl<K: Kernel> Aside<K> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                queues: SpinLock::new(array_of![Ring::new(); REASONS]),
                frames: array_of![AtomicUsize::new(0); REASONS],
            }
        }
    }
}

/// Holds the lock of an LRU's queues.
pub(super) struct Queues<'a, K: Kernel> {
    lru: &'static Lru<K>,
    rings: SpinGuard<'a, [Ring; REASONS], K::Platform>,
    section: &'a Section<K::Platform>,
}

impl<K: Kernel> Queues<'_, K> {
    /// Gives `page` the place `then`, unless it is no longer set aside here at `place`.
    fn remove(&mut self, page: &'static Page<K>, place: Place<K>, then: Option<Place<K>>) -> bool {
        let here = page.place.get() == Some(place);
        if here {
            // SAFETY: by the invariant, the page is in this queue.
            unsafe { self.rings[place.tag()].remove(page.node_ptr()) };
            add_alone(&self.lru.aside.frames[place.tag()], page.frames().wrapping_neg());
            page.take(WATCHED);
            page.place.set(then);
        }
        here
    }

    /// As [`remove`](Self::remove), to one end of the inactive list. The lock covers the whole
    /// move, so that [`Lru::outlook`] finds the page on one side of it.
    fn bring_back(&mut self, page: &'static Page<K>, place: Place<K>, end: End) {
        if self.remove(page, place, Some(place.at(Stage::Moving))) {
            // SAFETY: the page is moving in our hands.
            unsafe { self.lru.link_inactive(page, end, self.section) };
        }
    }
}

impl<K: Kernel> Lru<K> {
    pub(super) fn queues<'a>(&'static self, section: &'a Section<K::Platform>) -> Queues<'a, K> {
        Queues { lru: self, rings: self.aside.queues.lock(section), section }
    }

    /// How many frames are set aside for `reason`.
    #[inline]
    pub(crate) fn aside_frames(&self, reason: Reason) -> usize {
        self.aside.frames[reason as usize].load(Relaxed)
    }

    /// Sets `page` aside if it is on no LRU, unless the reason has passed. But for an unevictable
    /// one, the caller has its lock or has failed to get that.
    ///
    /// # Safety
    ///
    /// With `ours`, the caller may change the page's place, and it is set aside from there.
    pub(super) unsafe fn shelve(
        &'static self,
        page: &'static Page<K>,
        ours: bool,
        reason: Reason,
        section: &Section<K::Platform>,
    ) {
        let place = Place::new(self, reason.list(), Stage::Aside, reason as usize);
        let mut queues = self.queues(section);
        if !page.place.assign(ours, place) {
            return;
        }
        // SAFETY: the place gives the node to this queue, and we have its lock.
        unsafe { queues.rings[reason as usize].push_front(page.node_ptr()) };
        add_alone(&self.aside.frames[reason as usize], page.frames());
        let (watch, expected) = match reason {
            Reason::Unevictable => (0, UNEVICTABLE),
            Reason::Dirty => (0, LOCKED),
            _ => (WATCHED, LOCKED),
        };
        // Release: pairs with the acquires in `unlocked` and `set_unevictable`. Either they see the
        // place, or we see what they did to the flags.
        if page.flags.fetch_or(watch, Release) & (UNEVICTABLE | expected) != expected {
            queues.bring_back(page, place, End::Cold);
        }
    }

    /// Takes `page` out of its queue and gives it the place `then`, unless it is no longer at
    /// `place`.
    #[cold]
    pub(super) fn unshelve(
        &'static self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
        section: &Section<K::Platform>,
    ) -> bool {
        self.queues(section).remove(page, place, then)
    }

    /// Adds to `isolated` up to `n` of the pages that have been set aside longest for `reason`.
    pub(super) fn isolate_aside(
        &'static self,
        reason: Reason,
        n: usize,
        isolated: &mut Isolated<K>,
        section: &Section<K::Platform>,
    ) {
        let place = Place::new(self, reason.list(), Stage::Aside, reason as usize);
        let mut queues = self.queues(section);
        for _ in 0..n {
            let Some(node) = queues.rings[reason as usize].back() else { break };
            // SAFETY: the invariant.
            let page = unsafe { Page::<K>::of_node(node) };
            if let Ok(handle) = PageHandle::speculate(page) {
                queues.remove(page, place, Some(place.at(Stage::Isolated)));
                // SAFETY: we have just isolated it.
                unsafe { isolated.push(handle) };
            } else {
                // It is frozen or being freed, so it is no longer held.
                queues.bring_back(page, place, End::Hot);
            }
        }
    }

    /// Up to `n` of the pages that have been set aside longest for `reason`, at most a `CHUNK`.
    pub(crate) fn revisit(&'static self, reason: Reason, n: usize) -> Isolated<K> {
        let mut isolated = Isolated::new(self, reason.list(), End::Cold);
        self.isolate_aside(reason, n, &mut isolated, &Section::enter());
        isolated
    }
}

/// Returns `page` to the inactive list if it is set aside for a reason that has `passed`.
fn bring_back<K: Kernel>(
    page: &'static Page<K>,
    passed: impl Fn(Reason) -> bool,
    end: End,
    section: &Section<K::Platform>,
) {
    if let Some(place) = page.place.get().filter(|place| place.reason().is_some_and(&passed)) {
        place.lru().queues(section).bring_back(page, place, end);
        place.lru().announce();
    }
}

/// Somebody has unlocked a watched `page`, and so may have mapped or cleaned it.
#[cold]
pub(crate) fn unlocked<K: Kernel>(page: &'static Page<K>) {
    // Acquire: pairs with the release in `shelve`.
    if smp_load_acquire(&page.flags) & WATCHED != 0 {
        let passed = |reason| reason != Reason::Unevictable;
        insist(|| bring_back(page, passed, End::Cold, &Section::enter()));
    }
}

/// A watched `page` has one reference left. The caller has none, so it may be in any state.
#[cold]
pub(crate) fn unheld<K: Kernel>(page: &'static Page<K>) {
    let passed = |reason| reason == Reason::Held;
    if page.place.get().and_then(Place::reason).is_some_and(passed) {
        insist(|| bring_back(page, passed, End::Cold, &Section::enter()));
    }
}

impl<K: Kernel> PageHandle<K> {
    /// Keeps the page from being reclaimed or evicted, as `mlock` does, or stops doing so. It is a
    /// flag and not a count. Such a page can still be written back, migrated and truncated.
    ///
    /// Whenever it is on an LRU it is set aside there, and afterwards it joins the inactive list.
    #[doc(alias("mlock_folio", "munlock_folio"))]
    pub fn set_unevictable(&self, unevictable: bool) {
        let (flags, section) = (&self.page().flags, Section::enter());
        let bit = if unevictable { UNEVICTABLE } else { 0 };
        // Acquire: pairs with the release in `shelve`.
        let _ = flags.fetch_update(Acquire, Relaxed, |flags| Some(flags & !UNEVICTABLE | bit));
        self.restore(&section);
    }

    /// Makes the page's place agree with whether it is unevictable.
    pub(super) fn restore(&self, section: &Section<K::Platform>) {
        if !self.is_unevictable() {
            bring_back(self.page(), |reason| reason == Reason::Unevictable, End::Hot, section);
        }
        self.cull(section);
    }

    /// Sets the page aside if it is unevictable. Reclaim does so for one that this call misses.
    #[inline]
    pub(super) fn cull(&self, section: &Section<K::Platform>) {
        let (page, listed) = (self.page(), |at: Place<K>| at.reason() != Some(Reason::Unevictable));
        if let Some(old) =
            self.is_unevictable().then(|| take_off(page, listed, true, section)).flatten()
        {
            // SAFETY: the page is moving in our hands.
            unsafe { old.lru().shelve(page, true, Reason::Unevictable, section) };
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The steps that free a page, one page or one batch at a time.

use super::run::{Run, Source};
use super::ReclaimHooks;
use crate::lru::{Candidate, Isolated, Key, LruList, Reason, Verdict};
use crate::page::flags::ACCESSES;
use crate::page::{Kernel, LockedPage};
use crate::page_cache::{CacheError, Location, PendingWrite, UNSHARED};
use crate::platform::CHUNK;

/// A page that the unmap hook has had, and where it was then.
type Victim<K> = Option<(Candidate<K>, Location)>;

/// Why a scanned page stays, or that it does not.
#[derive(Clone, Copy)]
enum Outcome {
    Freed,
    Referenced,
    Locked,
    Held,
    Dirty,
    Writing,
    Aside(Reason),
}

impl<K: Kernel, H: ReclaimHooks<K>> Run<'_, K, H> {
    /// Works through `batch` while the call wants more, and returns how many frames it scanned.
    pub(super) fn take(&mut self, batch: Isolated<K>, source: Source) -> usize {
        let before = self.report.scanned;
        self.rest = Some(batch);
        if self.batches {
            self.take_group::<CHUNK>(source);
        } else {
            while self.take_group::<1>(source) {}
        }
        self.rest = None;
        self.kept.flush();
        self.report.scanned - before
    }

    /// Takes up to `N` pages through every step, and says whether there may be more.
    #[inline]
    fn take_group<const N: usize>(&mut self, source: Source) -> bool {
        let (mut victims, mut len): ([Victim<K>; N], _) = ([const { None }; N], 0);
        // A batch of dirty pages is written even once the call has enough.
        let ahead = self.batches && source == Source::Aside(Reason::Dirty);
        let mut in_hand = 0;
        while len < N && (ahead || in_hand < self.wanted()) {
            match self.rest.as_mut().and_then(Isolated::next_candidate) {
                None => break,
                Some(Err(frames)) => self.count(Outcome::Locked, frames),
                Some(Ok(page)) => {
                    let frames = page.page().frames();
                    self.unmap(page, source, &mut victims[len]);
                    if victims[len].is_some() {
                        (len, in_hand) = (len + 1, in_hand + frames);
                    }
                }
            }
        }
        if len == 0 {
            return false;
        }
        self.hooks.flush();
        self.evict(&mut victims[..len]);
        for (page, at) in victims[..len].iter_mut().filter_map(Option::take) {
            self.settle(page, at, source);
        }
        true
    }

    #[inline]
    fn count(&mut self, outcome: Outcome, frames: usize) {
        let report = &mut self.report;
        report.scanned += frames;
        *match outcome {
            Outcome::Freed => &mut report.freed,
            Outcome::Referenced => &mut report.referenced,
            Outcome::Locked => &mut report.locked,
            Outcome::Writing => &mut report.writing,
            Outcome::Dirty | Outcome::Aside(Reason::Failed | Reason::Dirty) => &mut report.dirty,
            Outcome::Held | Outcome::Aside(Reason::Held) => &mut report.held,
            Outcome::Aside(Reason::Declined) => &mut report.declined,
            Outcome::Aside(Reason::Unbacked) => &mut report.unbacked,
            Outcome::Aside(Reason::Unevictable) => &mut report.unevictable,
        } += frames;
        match outcome {
            Outcome::Aside(reason) => self.shelved[reason as usize] += frames,
            Outcome::Locked => self.shelved[Reason::Held as usize] += frames,
            _ => {}
        }
    }

    fn shelve(&mut self, page: Candidate<K>, reason: Reason) {
        self.count(Outcome::Aside(reason), page.page().frames());
        page.shelve(reason);
    }

    /// Frees a page that has lost its cache and its users.
    fn free_orphan(&mut self, page: Candidate<K>) {
        self.count(Outcome::Freed, page.page().frames());
        self.releaser.put(page.into_page().unlock());
    }

    /// Whether a page from `source` that needs a write must wait for its turn.
    #[inline]
    fn defers_writes(&self, source: Source) -> bool {
        self.writes_left == 0 || (self.batches && matches!(source, Source::List(_)))
    }

    /// Lets others have what this call has freed or not yet looked at, before a hook does I/O.
    fn share(&mut self) {
        let put_back = self.rest.take().is_some_and(|mut rest| rest.flush());
        if !self.batches {
            self.stride = 1;
        }
        self.releaser.flush();
        if self.kept.flush() | put_back | (self.announced != self.report.freed) {
            self.announced = self.report.freed;
            self.lru.announce();
        }
    }

    /// Whether `page` stays for its accesses, which include one that the hardware may have seen.
    #[inline]
    pub(super) fn judge(&mut self, page: &LockedPage<K>, source: Source, touched: bool) -> Verdict {
        if self.request.urgent {
            return None;
        }
        let Some(turn) = &self.turn else {
            let forget = if page.is_referenced() { ACCESSES } else { 0 };
            return (forget != 0 || touched).then_some((LruList::Active, forget));
        };
        let from = if source == Source::List(LruList::Active) {
            LruList::Active
        } else {
            LruList::Inactive
        };
        turn.judge(page.page(), from, touched, || self.home.locate(page).map(Key::from))
    }

    /// The steps up to the unmap hook. A page that gets so far goes to the empty `victim`.
    #[inline(always)]
    fn unmap(&mut self, mut page: Candidate<K>, source: Source, victim: &mut Victim<K>) {
        // Its cache, or its last user, may have gone while it was isolated.
        if page.ref_count() == 1 {
            self.free_orphan(page);
            return;
        }
        if page.is_unevictable() {
            self.shelve(page, Reason::Unevictable);
            return;
        }
        let touched = self.hooks.was_accessed(&page);
        if let Some((list, forget)) = self.judge(&page, source, touched) {
            self.count(Outcome::Referenced, page.page().frames());
            page.keep(list, forget, &mut self.kept);
            return;
        }
        page.unreserve();
        let mut at = self.home.locate(&page);
        if (at.is_none() || page.is_dirty()) && self.defers_writes(source) {
            self.shelve(page, Reason::Dirty);
            return;
        }
        if at.is_none() {
            self.add_to_swap(&page);
            at = self.home.locate(&page);
        }
        let Some(at) = at else {
            self.shelve(page, Reason::Unbacked);
            return;
        };
        self.hooks.unmap(&page, at);
        *victim = Some((page, at));
    }

    #[inline(never)]
    fn add_to_swap(&mut self, page: &LockedPage<K>) {
        // The rest of a batch is still to come, so that one flush serves it all.
        let rest = self.rest.take_if(|_| self.batches);
        self.share();
        self.rest = rest;
        self.hooks.add_to_swap(page);
    }

    /// Evicts those of `victims` that need nothing more, while the call wants frames. Neighbours in
    /// one cache go under one hold of its lock.
    #[inline]
    fn evict(&mut self, mut victims: &mut [Victim<K>]) {
        let mut freed = 0;
        while let Some((page, at)) = victims.first().and_then(Option::as_ref) {
            let (mut done, wanted) = (0, self.wanted());
            if self.home.locate(page) == Some(*at) {
                self.home.evicting(
                    victims.len(),
                    &mut self.releaser,
                    self.request.waiting,
                    |cache| {
                        for victim in victims.iter_mut() {
                            let Some((page, at)) = victim.as_mut().filter(|_| freed < wanted)
                            else {
                                break;
                            };
                            match cache.evict(page.slot()) {
                                Ok(page) => {
                                    if let Some(turn) = &self.turn {
                                        turn.evicted(page, Key::from(*at));
                                    }
                                    (freed, *victim) = (freed + page.frames(), None);
                                }
                                Err(CacheError::Absent) => break,
                                Err(_) => {}
                            }
                            done += 1;
                        }
                    },
                );
            }
            self.count(Outcome::Freed, core::mem::take(&mut freed));
            victims = &mut victims[done.max(1)..];
        }
    }

    /// Deals with a page that [`evict`](Self::evict) has left.
    #[inline(never)]
    fn settle(&mut self, page: Candidate<K>, at: Location, source: Source) {
        let frames = page.page().frames();
        if page.ref_count() == 1 {
            self.free_orphan(page);
        } else if self.home.locate(&page) != Some(at) {
            // Its cache has been dropped, so what the hooks were told is stale. It starts again.
            self.count(Outcome::Dirty, frames);
        } else if page.is_unevictable() {
            self.shelve(page, Reason::Unevictable);
        } else if page.ref_count() > UNSHARED {
            // Writing a page that cannot be evicted afterwards would be wasted I/O.
            self.shelve(page, Reason::Held);
        } else if !page.is_dirty() {
            self.leave_next(page);
        } else if self.defers_writes(source) {
            self.shelve(page, Reason::Dirty);
        } else if self.hooks.may_write(&page, at) {
            self.write(page, at);
        } else {
            self.shelve(page, Reason::Declined);
        }
    }

    fn write(&mut self, page: Candidate<K>, at: Location) {
        let frames = page.page().frames();
        self.share();
        let write = match PendingWrite::begin(page.into_page(), at, Some(self.lru)) {
            Ok(write) => self.hooks.start_write(write),
            Err(clean) => return self.after_write(Candidate::new(self.lru, clean), at),
        };
        let Some(write) = write else {
            self.writes_left = self.writes_left.saturating_sub(frames);
            return self.count(Outcome::Writing, frames);
        };
        // The hook may have handed back another write than it was given.
        let (frames, at) = (write.page().page().frames(), write.location());
        let succeeded = self.hooks.write_back(write.page(), at);
        let page = write.finish_in_hand(succeeded, self.lru);
        if succeeded {
            self.report.written += frames;
            if self.batches {
                self.writes_left = self.writes_left.saturating_sub(frames);
            }
            self.after_write(page, at);
        } else if page.ref_count() == 1 {
            self.free_orphan(page);
        } else {
            self.shelve(page, Reason::Failed);
        }
    }

    fn after_write(&mut self, page: Candidate<K>, at: Location) {
        let mut victim = [Some((page, at))];
        self.evict(&mut victim);
        let [Some((page, _))] = victim else { return };
        if page.ref_count() == 1 {
            self.free_orphan(page);
        } else if page.is_dirty() {
            self.count(Outcome::Dirty, page.page().frames());
            page.keep(LruList::Active, 0, &mut self.kept);
        } else if page.ref_count() > UNSHARED {
            self.shelve(page, Reason::Held);
        } else {
            self.leave_next(page);
        }
    }

    /// Makes a clean page the next to go: the call has enough, or a holder has only just gone.
    fn leave_next(&mut self, page: Candidate<K>) {
        let outcome = if self.wanted() == 0 { Outcome::Writing } else { Outcome::Held };
        self.count(outcome, page.page().frames());
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The policy's rules.

use super::history::{Eviction, Table};
use super::{Adaptive, History, Key, State};
use crate::arch::atomic::Ordering::Relaxed;
use crate::lru::LruList::{self, Active, Inactive};
use crate::page::flags::{ACCESSES, DIRTY, PROVEN, REFERENCED, SEEN, TWICE};
use crate::page::{Kernel, Page};

/// The most laps of the active list that a page can earn.
const MAX_HITS: usize = 2;
/// The flags that say that a page has each number of those.
const HITS: [u32; MAX_HITS + 1] = [0, REFERENCED, REFERENCED | TWICE];
/// A page that is no longer accessed goes on this visit at the latest.
pub(crate) const MAX_VISITS: usize = MAX_HITS + 2;

/// The inactive list's target is at least one part in this many of a memory, and at most half.
const LEAST_SHARE: usize = 128;
/// The target loses a frame in this much time, so that it follows a load that gives no sign.
const DECAY: usize = 128;
/// A miss is a near one if its list has lost less than one part in this many of a memory since.
const NEAR: usize = 4;
/// The history is trusted for this many of those parts: a memory and a half.
const FAR: usize = 6;
/// While the active list is being filled, each eviction lets this many unproven pages in.
const FILL_RATE: usize = 16;

/// The list at whose hot end a page stays and the flags that it is to lose, or `None` if it goes.
pub(crate) type Verdict = Option<(LruList, u32)>;

/// The policy, with the sizes that it goes by for one batch.
pub(crate) struct Turn {
    history: &'static [History],
    state: &'static State,
    /// The frames on each list.
    listed: [usize; 2],
    memory: usize,
    /// How far the inactive list is under its target.
    shortfall: usize,
    filling: bool,
}

impl Adaptive {
    /// The next batch of a call that was `asked` for so many frames. Those that are `leaving` the
    /// lists will soon be new pages, and so count as inactive.
    #[inline]
    pub(crate) fn turn(&'static self, listed: [usize; 2], leaving: usize, asked: usize) -> Turn {
        let (history, state) = (self.history.unwrap_or_default(), &*self.state);
        let inactive = listed[Inactive as usize] + leaving;
        let memory = inactive + listed[Active as usize];
        // With less than a call takes, every call would go on to the active list.
        let target = bounded(state.target.load(Relaxed).max(asked), memory);

        // Free memory has filled with new pages, as after boot or a truncation. The margin is for
        // a kernel that reclaims in bursts.
        let was_filling = state.filling.load(Relaxed) != 0;
        let margin = if was_filling { 0 } else { asked.saturating_add(memory / 4) };
        let filling = listed[Inactive as usize].saturating_sub(target) > margin;
        if filling != was_filling {
            state.filling.store(usize::from(filling), Relaxed);
        }
        Turn { history, state, listed, memory, shortfall: target.saturating_sub(inactive), filling }
    }
}

#[inline]
fn bounded(target: usize, memory: usize) -> usize {
    target.min(memory / 2).max(memory / LEAST_SHARE).max(1)
}

impl Turn {
    /// The frames on the active list.
    #[inline]
    pub(crate) fn active(&self) -> usize {
        self.listed[Active as usize]
    }

    /// The list to take pages from, and how many, up to `most`.
    #[inline]
    pub(crate) fn pick(&self, most: usize) -> (LruList, usize) {
        let due = self.state.due.load(Relaxed);
        if due != 0 {
            // Some may have left since.
            let due = due.min(self.listed[Inactive as usize]).max(1);
            self.state.due.store(due.saturating_sub(most), Relaxed);
            (Inactive, most.min(due))
        } else if self.shortfall != 0 {
            (Active, most.min(self.shortfall))
        } else {
            (Inactive, most)
        }
    }

    /// Judges a page from the cold end of `from`, which the hardware may have seen `touched`.
    #[inline]
    pub(crate) fn judge<K: Kernel>(
        &self,
        page: &Page<K>,
        from: LruList,
        touched: bool,
        key: impl FnOnce() -> Option<Key>,
    ) -> Verdict {
        let flags = page.flags.load(Relaxed);
        let marks = (flags & ACCESSES).count_ones() as usize;
        let is_new = flags & SEEN == 0 && from == Inactive;
        // The access that brought the page in is no hit, and has set the hardware's bit too.
        let hits = if is_new { marks.saturating_sub(1) } else { marks + usize::from(touched) };
        let hits = hits.min(MAX_HITS);

        let (list, hits_left) = if is_new {
            let key = key();
            let (list, hits_left) = self.end_trial(page.frames(), hits, touched, key);
            if list.is_none() && key.is_some() && flags & DIRTY == 0 {
                // It is about to be evicted, so its flags are not worth a write.
                return None;
            }
            (list, hits_left)
        } else if from == Active {
            self.state.lap.advance(page.frames(), self.active(), self.now(Inactive));
            ((hits != 0).then_some(Active), hits.saturating_sub(1))
        } else {
            ((hits != 0).then_some(Active), 0)
        };

        let proven = if from == Active || list == Some(Active) { PROVEN } else { 0 };
        let wanted = SEEN | proven | HITS[hits_left];
        if wanted & !flags != 0 {
            page.flags.fetch_or(wanted, Relaxed);
        }
        let forget = flags & ACCESSES & !wanted;
        if list.is_none() {
            page.take(forget);
        }
        list.map(|list| (list, forget))
    }

    /// Where a page that has been through the inactive list once stays, and the hits that it keeps.
    #[inline]
    fn end_trial(
        &self,
        frames: usize,
        hits: usize,
        touched: bool,
        key: Option<Key>,
    ) -> (Option<LruList>, usize) {
        let earned = self.is_back_soon(frames, key) || hits != 0;
        if self.filling && (earned || touched || self.take_pass()) {
            // Its hits tell it from the unproven pages that come in with it.
            (Some(Active), hits)
        } else if earned {
            (Some(Active), 0)
        } else {
            // Only a second look can tell whether a mapped page is still in use.
            (touched.then_some(Inactive), 0)
        }
    }

    fn take_pass(&self) -> bool {
        let left = self.state.passes.load(Relaxed).checked_sub(1);
        left.inspect(|&left| self.state.passes.store(left, Relaxed)).is_some()
    }

    /// Whether a new page was last evicted more lately than the active list's next victim was
    /// looked at. A near miss also moves the target in favour of the list that had the page.
    #[inline]
    fn is_back_soon(&self, frames: usize, key: Option<Key>) -> bool {
        let (near, half) = (self.memory / NEAR, self.memory / 2);
        let lap = || self.state.lap.time(self.now(Inactive));
        match key.and_then(|key| self.table().recall(key)) {
            Some(Eviction { list: Inactive, distance }) => {
                // Without the lap, a loop that is larger than memory would push itself out.
                let soon = distance < lap().min(near.saturating_mul(FAR));
                if soon && distance < near {
                    self.retarget(|target| target + frames);
                }
                soon
            }
            Some(Eviction { list: Active, distance }) => {
                if distance < near {
                    self.retarget(|target| target.saturating_sub(frames));
                }
                false
            }
            // If the history cannot know, guess: idle pages must not stay for ever.
            None => (key.is_none() || self.history.len() < half) && half < lap(),
        }
    }

    /// Records that `page` has been evicted.
    #[inline]
    pub(crate) fn evicted<K: Kernel>(&self, page: &Page<K>, key: Key) {
        let (list, frames) = (if page.has(PROVEN) { Active } else { Inactive }, page.frames());
        let before = self.now(list);
        self.state.clocks[list as usize].store(before.wrapping_add(frames), Relaxed);
        let decay = (before % DECAY + frames) / DECAY;
        if list == Inactive && decay != 0 {
            self.retarget(|target| target.saturating_sub(decay));
        }
        if self.filling {
            self.state.passes.store(FILL_RATE, Relaxed);
        }
        // Only a near miss is of interest after the active list.
        self.table().remember(key, list, FAR as u32);
    }

    fn retarget(&self, change: impl FnOnce(usize) -> usize) {
        let target = &self.state.target;
        target.store(change(bounded(target.load(Relaxed), self.memory)), Relaxed);
    }

    #[inline]
    fn now(&self, list: LruList) -> usize {
        self.state.clocks[list as usize].load(Relaxed)
    }

    #[inline]
    fn table(&self) -> Table<'_> {
        Table::new(self.history, [self.now(Inactive), self.now(Active)])
    }
}

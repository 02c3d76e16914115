// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim under the adaptive policy, which takes pages from the cold end of either list.

use super::run::{Run, Source};
use super::ReclaimHooks;
use crate::lru::LruList::{Active, Inactive};
use crate::lru::{Adaptive, Key, Reason, Turn, MAX_VISITS};
use crate::page::Kernel;
use crate::page_cache::Location;
use crate::platform::CHUNK;

impl From<Location> for Key {
    #[inline]
    fn from(at: Location) -> Self {
        Self::new(at.cache, at.swap, at.index)
    }
}

impl<K: Kernel, H: ReclaimHooks<K>> Run<'_, K, H> {
    /// What the policy makes of the lists as they are now.
    #[inline]
    pub(super) fn plan(&mut self, policy: &'static Adaptive) -> &Turn {
        let lru = self.lru;
        let listed = [Inactive, Active].map(|list| lru.listed_frames(list));
        let leaving = self.report.freed + self.report.writing + lru.aside_frames(Reason::Dirty);
        self.turn.insert(policy.turn(listed, leaving, self.request.frames))
    }

    /// Takes the pages that `policy` picks, until it has enough or has used up `budget`.
    pub(super) fn scan_adaptively(&mut self, policy: &'static Adaptive, budget: &mut usize) {
        let (lru, mut spared) = (self.lru, 0);
        while self.wanted() != 0 && *budget != 0 {
            let (before, most) = (self.report, self.wanted().min(self.stride));
            self.stride = (self.stride * 2).min(CHUNK);
            let turn = self.plan(policy);
            // An active list that is all in use must not hide the other.
            let is_all_hot = spared > turn.active().saturating_mul(MAX_VISITS - 1);
            let (mut list, n) = if is_all_hot { (Inactive, most) } else { turn.pick(most) };

            let mut batch = lru.isolate_listed(list, n);
            if batch.len() == 0 {
                lru.drain();
                batch = lru.isolate_listed(list, n);
            }
            let last_resort = batch.len() == 0 && list == Inactive;
            if last_resort && self.writes_left != 0 && lru.aside_frames(Reason::Dirty) != 0 {
                // Writing those is better than losing active pages.
                return;
            }
            if batch.len() == 0 {
                list = if last_resort { Active } else { Inactive };
                batch = lru.isolate_listed(list, most);
            }
            let scanned = self.take(batch, Source::List(list));
            if scanned == 0 && lru.listed_frames(Active) + lru.listed_frames(Inactive) == 0 {
                return;
            }
            *budget = budget.saturating_sub(scanned.max(1));

            // Idle pages go before the caller waits for its writes, but those in use do not.
            if last_resort && self.writes_left == 0 && self.report.freed == before.freed {
                return;
            }
            if list == Active {
                spared += self.report.referenced - before.referenced;
            }
        }
    }
}

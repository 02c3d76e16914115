// SPDX-License-Identifier: MIT OR Apache-2.0

//! One call of reclaim: where its pages come from, and when it stops.

use super::{ReclaimHooks, ReclaimReport};
use crate::lru::LruList::{Active, Inactive};
use crate::lru::{Busy, Isolated, Kept, Lru, LruList, Outlook, Reason, Turn, MAX_VISITS};
use crate::page::{Kernel, Releaser};
use crate::page_cache::Home;
use crate::platform::CHUNK;
use crate::sync::Waiting;

/// How many times what the LRU held one call may scan. A referenced page needs up to three visits.
const ROUNDS: usize = 3;

/// How many frames a call may start writes for, for each that it wants.
const WRITES_PER_FRAME: usize = 2;

/// A call that is short looks at pages that were set aside for one reason until this many, and one
/// more for each frame that it has freed, have stayed.
const FEW_RETRIES: usize = 3;
/// That is at most this many, and so many failed or unbacked ones if it has freed nothing.
const MOST_RETRIES: usize = 64;

/// What a call is to do.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) frames: usize,
    /// Accesses spare no page.
    pub(super) urgent: bool,
    pub(super) waiting: Waiting,
}

/// Where a page comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    List(LruList),
    Aside(Reason),
}

pub(super) struct Run<'a, K: Kernel, H> {
    pub(super) lru: &'static Lru<K>,
    pub(super) hooks: &'a mut H,
    pub(super) request: Request,
    pub(super) batches: bool,
    /// What an adaptive LRU's policy goes by just now.
    pub(super) turn: Option<Turn>,
    pub(super) report: ReclaimReport,
    /// The pages that are isolated and not yet looked at.
    pub(super) rest: Option<Isolated<K>>,
    /// How many to isolate next at most. It is small after the rest had to be put back.
    pub(super) stride: usize,
    pub(super) kept: Kept<K>,
    pub(super) releaser: Releaser<K>,
    /// How many freed frames waiters have been told of.
    pub(super) announced: usize,
    pub(super) home: Home<K>,
    /// The frames that writes may still be started for.
    pub(super) writes_left: usize,
    /// The frames that this call has set aside, by reason.
    pub(super) shelved: [usize; Reason::ALL.len()],
}

impl<K: Kernel> Lru<K> {
    /// Frees about `frames` frames from the cold end, and reports what it did. To get a frame, call
    /// [`allocate`](Self::allocate), which also waits for others.
    ///
    /// It never waits for a page's lock, for another reclaimer or for a write that completes later,
    /// and it starts such writes for at most twice `frames`. It frees more than `frames` only to
    /// finish a compound page. Several CPUs may reclaim at once.
    ///
    /// An accessed page gets another round, and it gives up once it has scanned three times what the
    /// lists held, or five if the LRU is [adaptive](Self::adaptive). Any other page that it cannot free
    /// is [set aside](Self::set_aside).
    #[doc(alias = "shrink_lruvec")]
    pub fn reclaim(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
    ) -> ReclaimReport {
        self.run(Request { frames, urgent: false, waiting: Waiting::Allowed }, hooks).0
    }

    /// Reclaims. If that frees nothing it also says what is left, and whether to wait for it.
    pub(super) fn run(
        &'static self,
        request: Request,
        hooks: &mut impl ReclaimHooks<K>,
    ) -> (ReclaimReport, Option<(Outlook, bool)>) {
        if request.frames == 0 {
            return (ReclaimReport::default(), None);
        }
        let gains = self.gains();
        let (mut report, declined, throttled) = self.work(|| {
            let mut run = Run::new(self, hooks, request);
            run.free();
            let declined = run.shelved[Reason::Declined as usize];
            ((run.report, declined, run.writes_left == 0), run.report.freed != 0)
        });
        if report.freed != 0 {
            self.set_retrying(false);
            return (report, None);
        }
        let left = self.outlook();
        let needs_no_write = left.has_inactive || left.declined > declined;
        let spent = !needs_no_write && !left.has_active && left.dirty == 0;
        report.exhausted.0 = spent && left.busy == Busy::Nobody && left.gains == gains;
        if report.exhausted() {
            self.set_retrying(false);
        }
        let wait = left.busy != Busy::Nobody && (spent || (throttled && !left.has_inactive));
        (report, Some((left, wait)))
    }
}

impl<'a, K: Kernel, H: ReclaimHooks<K>> Run<'a, K, H> {
    fn new(lru: &'static Lru<K>, hooks: &'a mut H, request: Request) -> Self {
        Self {
            lru,
            batches: hooks.batches(),
            hooks,
            request,
            turn: None,
            report: ReclaimReport::default(),
            rest: None,
            stride: CHUNK,
            kept: Kept::new(lru),
            releaser: Releaser::new(),
            announced: 0,
            home: Home::new(),
            writes_left: request.frames.saturating_mul(WRITES_PER_FRAME),
            shelved: [0; Reason::ALL.len()],
        }
    }

    /// How many more frames the call wants.
    #[inline]
    pub(super) fn wanted(&self) -> usize {
        self.request.frames.saturating_sub(self.report.freed)
    }

    fn free(&mut self) {
        let policy = self.lru.policy();
        if let Some(policy) = policy {
            self.plan(policy);
        }
        // Only what was there before, so that no page is tried twice.
        let mut older = Reason::ALL.map(|reason| self.lru.aside_frames(reason));
        // Nothing tells an LRU that these can now be unmapped or written, so each call has a look.
        for reason in [Reason::Held, Reason::Declined] {
            self.retry(reason, &mut older, |_| 1);
        }
        if !self.batches {
            self.write_dirty();
        }
        let listed = self.lru.listed_frames(Inactive) + self.lru.listed_frames(Active);
        let rounds = if policy.is_some() { MAX_VISITS + 1 } else { ROUNDS };
        let mut budget = (listed + older[Reason::Dirty as usize]).saturating_mul(rounds);
        loop {
            match policy {
                Some(policy) => self.scan_adaptively(policy, &mut budget),
                None => self.scan(&mut budget),
            }
            if !self.write_dirty() || self.wanted() == 0 || budget == 0 {
                break;
            }
        }
        // A page that was spared from here on would be neither freed nor known to be stuck.
        self.request.urgent |= self.report.freed == 0;
        let few = |freed: usize| freed.saturating_add(FEW_RETRIES).min(MOST_RETRIES);
        for reason in [Reason::Held, Reason::Declined] {
            self.retry(
                reason,
                &mut older,
                |freed| if freed == 0 { usize::MAX } else { few(freed) },
            );
        }
        let most = |freed| if freed == 0 { MOST_RETRIES } else { few(freed) };
        // Pages that are being written come first.
        if self.report.writing == 0 && !self.lru.is_retrying() {
            self.retry(Reason::Failed, &mut older, most);
        }
        self.retry(Reason::Unbacked, &mut older, most);
    }

    /// Takes pages from the cold ends, until it has enough or has used up `budget`.
    fn scan(&mut self, budget: &mut usize) {
        let (lru, mut drained) = (self.lru, false);
        while self.wanted() != 0 && *budget != 0 {
            let (before, n) = (self.report, self.wanted().min(self.stride));
            self.stride = (self.stride * 2).min(CHUNK);
            let dirty = lru.aside_frames(Reason::Dirty);
            // With enough dirty pages to write, waiting for those is better than losing active ones.
            let may_age = dirty < self.writes_left;
            if may_age && lru.listed_frames(Inactive) + dirty < lru.listed_frames(Active) {
                lru.age(n);
            }
            let mut batch = lru.isolate_listed(Inactive, n);
            if batch.len() == 0 {
                lru.drain();
                drained = true;
                if may_age {
                    lru.age(n);
                }
                batch = lru.isolate_listed(Inactive, n);
            }
            self.take(batch, Source::List(Inactive));

            let mut cost = self.report.scanned - before.scanned;
            if cost == 0 {
                let active = if may_age { lru.listed_frames(Active) } else { 0 };
                if active + lru.listed_frames(Inactive) == 0 {
                    return;
                }
                // A turn that finds nothing has still looked at the active list.
                cost = n.min(active).max(1);
            } else if self.report.freed == before.freed && !core::mem::replace(&mut drained, true) {
                // Pages that go round and round must not hide those in the buffers.
                lru.drain();
            }
            *budget = budget.saturating_sub(cost);
        }
    }

    /// How many pages to take from those set aside at once.
    fn group(&self) -> usize {
        if self.batches {
            CHUNK
        } else {
            1
        }
    }

    /// Gives the pages that wait for a write their turn, and says whether there was one.
    fn write_dirty(&mut self) -> bool {
        let (start, mut left) = (self.report.scanned, self.lru.aside_frames(Reason::Dirty));
        while left != 0 && self.writes_left != 0 && (self.batches || self.wanted() != 0) {
            let batch =
                self.lru.revisit(Reason::Dirty, self.group().min(left).min(self.writes_left));
            left = left.saturating_sub(self.take(batch, Source::Aside(Reason::Dirty)).max(1));
        }
        self.report.scanned != start
    }

    /// Looks again at the `older` pages that were set aside for `reason`, until as many have stayed
    /// as `patience` allows for the frames freed so far.
    fn retry(&mut self, reason: Reason, older: &mut [usize], patience: impl Fn(usize) -> usize) {
        let (left, mut stayed) = (&mut older[reason as usize], 0);
        while *left != 0 && self.wanted() != 0 && self.writes_left != 0 {
            let others =
                self.lru.aside_frames(reason).saturating_sub(self.shelved[reason as usize]);
            let tries = patience(self.report.freed).saturating_sub(stayed);
            let n = self.group().min(self.wanted()).min(*left).min(others).min(tries);
            if n == 0 {
                break;
            }
            let (batch, before) = (self.lru.revisit(reason, n), self.report);
            stayed += batch.len();
            *left = left.saturating_sub(self.take(batch, Source::Aside(reason)).max(1));
            stayed = stayed.saturating_sub(self.report.freed - before.freed);
            if reason == Reason::Failed && self.report.writing != before.writing {
                self.lru.set_retrying(true);
            }
        }
    }
}

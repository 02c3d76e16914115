// SPDX-License-Identifier: MIT OR Apache-2.0

//! "Free n frames": the policy on top of the LRU and eviction.

#![forbid(unsafe_code)]

use super::freeze::UNSHARED;
use super::{CacheError, Location};
use crate::lru::{Lru, LruList};
use crate::page::flags::REFERENCED;
use crate::page::{Kernel, LockedPage, PageHandle, Releaser};
use crate::platform::CHUNK;

/// How many times what the LRU held one call may scan. A referenced page needs up to three visits.
const ROUNDS: usize = 3;

/// What [`Lru::reclaim`] asks of the kernel, in this order for each page.
///
/// Each hook runs with the page locked and interrupts as the caller had them, and may sleep. It must
/// not wait for another page's lock, or for a lock whose holder may be reclaiming.
pub trait ReclaimHooks<K: Kernel> {
    /// Whether the hardware has seen an access since the last call, which spares the page. Clear
    /// the accessed bits here. The default is `false`.
    fn was_accessed(&mut self, page: &LockedPage<K>) -> bool {
        let _ = page;
        false
    }

    /// The page is in no cache. If it is anonymous memory, and not a truncated page that someone
    /// still holds, give it a slot with [`SwapCache::add`](super::SwapCache::add). The default
    /// leaves it in memory.
    fn add_to_swap(&mut self, page: &LockedPage<K>) {
        let _ = page;
    }

    /// Removes the page from every page table and TLB, drops the references that those held, and
    /// calls [`mark_dirty`](PageHandle::mark_dirty) if it was written through one. The default does
    /// nothing.
    fn unmap(&mut self, page: &LockedPage<K>, at: Location) {
        let _ = (page, at);
    }

    /// Writes the frames to `at`, and says whether that worked. If not, the page stays dirty.
    fn write_back(&mut self, page: &LockedPage<K>, at: Location) -> bool;
}

/// What one [`Lru::reclaim`] did, in frames. A page may be scanned more than once, and
/// `scanned` is `freed` plus [`skipped`](Self::skipped).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReclaimReport {
    /// Taken from the cold end.
    pub scanned: usize,
    /// Let go of with no other reference left.
    pub freed: usize,
    /// Written back, whether freed afterwards or not.
    pub written: usize,
    /// Skipped: accessed lately, and given a second chance.
    pub referenced: usize,
    /// Skipped: locked.
    pub locked: usize,
    /// Skipped: still held after the unmap hook.
    pub held: usize,
    /// Skipped: the write-back failed, or the page was written again.
    pub dirty: usize,
    /// Skipped: in no cache, and given no swap slot.
    pub unbacked: usize,
}

impl ReclaimReport {
    /// The frames that were scanned and not freed.
    pub fn skipped(&self) -> usize {
        self.referenced + self.locked + self.held + self.dirty + self.unbacked
    }
}

/// Returns a page to the LRU unless it is freed, even if a hook panics.
struct Candidate<K: Kernel> {
    lru: &'static Lru<K>,
    page: Option<LockedPage<K>>,
}

impl<K: Kernel> Drop for Candidate<K> {
    fn drop(&mut self) {
        if let Some(page) = &self.page {
            self.lru.spare(page);
        }
    }
}

impl<K: Kernel> Lru<K> {
    /// Frees about `frames` frames from the cold end, and reports what it did.
    ///
    /// It never waits for a page's lock. A page that it cannot free goes to the active list, and it
    /// gives up once it has scanned three times what the LRU held. It frees more than `frames` only
    /// to finish a compound page. Several CPUs may reclaim at once.
    #[doc(alias = "shrink_lruvec")]
    pub fn reclaim(
        &'static self,
        frames: usize,
        hooks: &mut impl ReclaimHooks<K>,
    ) -> ReclaimReport {
        let size = |list| self.frames(list);
        let mut budget = (size(LruList::Active) + size(LruList::Inactive)).saturating_mul(ROUNDS);
        let (mut report, mut releaser) = (ReclaimReport::default(), Releaser::new());
        while report.freed < frames && budget != 0 {
            let (wanted, before) = ((frames - report.freed).min(CHUNK), report.scanned);
            if size(LruList::Inactive) < size(LruList::Active) {
                self.age(wanted);
            }
            let mut batch = self.isolate(LruList::Inactive, wanted);
            if batch.len() == 0 {
                self.drain();
                self.age(wanted);
                batch = self.isolate(LruList::Inactive, wanted);
            }
            while let Some(page) = (report.freed < frames).then(|| batch.next()).flatten() {
                if let Some(page) = self.scan(page, hooks, &mut report) {
                    releaser.put(page);
                }
            }
            // A turn that finds nothing has still looked at the active list.
            let looked_at = wanted.min(size(LruList::Active)).max(1);
            let scanned = report.scanned - before;
            budget = budget.saturating_sub(if scanned == 0 { looked_at } else { scanned });
            if scanned == 0 && size(LruList::Active) + size(LruList::Inactive) == 0 {
                break;
            }
        }
        report
    }

    fn spare(&'static self, page: &PageHandle<K>) {
        // Its holder may have put it on an LRU while it was on none.
        let _ = self.add_to(page, LruList::Active);
    }

    /// Returns the only handle to `page`, or spares it.
    fn scan(
        &'static self,
        page: PageHandle<K>,
        hooks: &mut impl ReclaimHooks<K>,
        report: &mut ReclaimReport,
    ) -> Option<PageHandle<K>> {
        let frames = page.page().frames();
        report.scanned += frames;
        let page = match page.try_lock() {
            Ok(page) => page,
            Err(page) => {
                report.locked += frames;
                self.spare(&page);
                return None;
            }
        };
        let mut candidate = Candidate { lru: self, page: None };
        let verdict = judge(candidate.page.insert(page), hooks, &mut report.written);
        *match verdict {
            Verdict::Free => &mut report.freed,
            Verdict::Referenced => &mut report.referenced,
            Verdict::Held => &mut report.held,
            Verdict::Dirty => &mut report.dirty,
            Verdict::Unbacked => &mut report.unbacked,
        } += frames;
        candidate.page.take_if(|_| verdict == Verdict::Free).map(LockedPage::unlock)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Free,
    Referenced,
    Held,
    Dirty,
    Unbacked,
}

/// Does all that can be done to make `page` the only handle.
fn judge<K: Kernel>(
    page: &mut LockedPage<K>,
    hooks: &mut impl ReclaimHooks<K>,
    written: &mut usize,
) -> Verdict {
    // Its cache, or its last user, may have gone while it was isolated.
    let orphaned = |page: &LockedPage<K>| page.ref_count() == 1;
    if orphaned(page) {
        return Verdict::Free;
    }
    if page.page().take(REFERENCED) | hooks.was_accessed(page) {
        return Verdict::Referenced;
    }
    let at = page.location().or_else(|| {
        hooks.add_to_swap(page);
        page.location()
    });
    let Some(at) = at else { return Verdict::Unbacked };
    hooks.unmap(page, at);
    // Writing a page that cannot be evicted afterwards would be wasted I/O.
    if page.ref_count() > UNSHARED {
        return Verdict::Held;
    }
    if page.is_dirty() {
        match page.write_back(|page| hooks.write_back(page, at).then_some(()).ok_or(())) {
            Ok(_) => *written += page.page().frames(),
            Err(()) => return Verdict::Dirty,
        }
    }
    match page.evict() {
        Ok(()) => Verdict::Free,
        Err(CacheError::Dirty) => Verdict::Dirty,
        Err(_) if orphaned(page) => Verdict::Free,
        Err(_) => Verdict::Held,
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim, `sync` and migration. Each locks a page, unmaps it, and then has it to itself.

use super::frames::{self, LockedPage, Pool, LRU, TABLE};
use super::{disk, entries, Error};
use crate::check::chaos;
use crate::check::counts::{add, Event};
use core::ops::Range;
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};

/// How many frames one reclaim asks for.
const BATCH: usize = 8;
/// After this many reclaims that free nothing, memory is exhausted.
const ATTEMPTS: usize = 16;

struct Hooks;

impl ReclaimHooks<Pool> for Hooks {
    fn add_to_swap(&mut self, page: &LockedPage) {
        entries::add_to_swap(page);
    }

    fn unmap(&mut self, page: &LockedPage, _: Location) {
        // A write fault has marked the page dirty already.
        entries::unmap_page(page);
    }

    fn write_back(&mut self, page: &LockedPage, at: Location) -> bool {
        disk::write(page, at).is_ok()
    }
}

/// Reclaims until a frame has been freed, and says whether one was.
pub(super) fn make_room() -> bool {
    (0..ATTEMPTS).any(|_| {
        let report = LRU.reclaim(BATCH, &mut Hooks);
        add(Event::Eviction, report.freed);
        report.freed != 0 || frames::free() != 0
    })
}

/// `msync`: writes the dirty pages among `indices` of `file` to the disk.
pub fn sync(file: &PageCache<Pool>, indices: Range<usize>) -> Result<(), Error> {
    for dirty in file.dirty(indices) {
        let page = dirty?.1.lock();
        if let Some(at) = page.location() {
            // The next write must fault, to make the page dirty again.
            entries::unmap_page(&page);
            page.write_back(|page| disk::write(page, at))?;
        }
    }
    Ok(())
}

/// Moves the contents of frame `pfn` to another, as compaction does.
pub fn migrate(pfn: usize) -> Result<(), Error> {
    let to = frames::allocate()?;
    let page = TABLE.get(pfn).map_err(|_| Error::Busy)?;
    let mut page = page.try_lock().map_err(|_| Error::Busy)?;
    if page.location().is_none() {
        // Faults find a moving page through its cache, so anonymous memory joins the swap cache.
        entries::add_to_swap(&page);
        page.location().ok_or(Error::Busy)?;
    }
    entries::unmap_page(&page);
    Ok(page.migrate(&to, |old, new| {
        frames::copy(frames::memory(old), frames::memory(new));
        chaos::delay();
    })?)
}

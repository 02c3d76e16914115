// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim, `sync` and migration. Each locks a page, unmaps it, and then has it to itself.

use super::frames::{self, LockedPage, Page, Pool, LRU, TABLE};
use super::{disk, entries, tlb, Error};
use crate::check::chaos;
use crate::check::counts::{self, count, Event};
use core::ops::Range;
use smp_mm::page_cache::{Location, PageCache, PendingWrite, ReclaimHooks};

/// How many frames one reclaim asks for.
const BATCH: usize = 8;

struct Hooks;

impl ReclaimHooks<Pool> for Hooks {
    fn batches(&self) -> bool {
        true
    }

    fn add_to_swap(&mut self, page: &LockedPage) {
        entries::add_to_swap(page);
    }

    fn unmap(&mut self, page: &LockedPage, _: Location) {
        // A write fault has marked the page dirty already.
        entries::unmap_page(page);
        count(Event::ReclaimUnmap);
    }

    fn flush(&mut self) {
        tlb::flush();
        count(Event::ReclaimFlush);
    }

    fn start_write(&mut self, write: PendingWrite<Pool>) -> Option<PendingWrite<Pool>> {
        disk::start_write(write);
        None
    }

    fn write_back(&mut self, _: &LockedPage, _: Location) -> bool {
        unreachable!("`start_write` hands no write back")
    }
}

/// A free frame. It reclaims, and waits for the disk and for other CPUs, as long as that can help.
pub(super) fn allocate() -> Result<Page, Error> {
    let page = counts::evicting(|| LRU.allocate(BATCH, &mut Hooks, || frames::allocate().ok()));
    page.map_err(|_| Error::NoFrame)
}

fn unmap_at_once(page: &LockedPage) {
    entries::unmap_page(page);
    tlb::flush();
}

/// `msync`: writes the dirty pages among `indices` of `file`, and waits until the disk has them.
pub fn sync(file: &PageCache<Pool>, indices: Range<usize>) -> Result<(), Error> {
    // The next write must fault, to make the page dirty again.
    Ok(file.fsync(indices, unmap_at_once, disk::start_write)?)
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
    unmap_at_once(&page);
    Ok(page.migrate(&to, |old, new| {
        frames::copy(frames::memory(old), frames::memory(new));
        chaos::delay();
    })?)
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page-fault handler.

use super::disk::{self, SWAP};
use super::frames::{self, LockedPage, Page, Pool, LRU};
use super::{entries, reclaim, Backing, Board, Error, SPACE};
use crate::check::chaos;
use crate::check::counts::{count, Event};
use board::mmu::{self, Access, PageFault, PAGE_SIZE};
use board::{cpu_id, MAX_CPUS};
use core::sync::atomic::Ordering::Relaxed;
use smp_mm::page_cache::PageCache;
use smp_mm::sync::IrqMutex;

/// Why each CPU's last fault failed. A kernel with processes would send a signal.
static SIGNALS: [IrqMutex<Option<Error>, Board>; MAX_CPUS] =
    [const { IrqMutex::new(None) }; MAX_CPUS];

/// Reads a word as a user program would.
pub fn load(address: usize) -> Result<usize, Error> {
    mmu::load(address).ok_or_else(signal)
}

/// Writes a word as a user program would.
pub fn store(address: usize, word: usize) -> Result<(), Error> {
    mmu::store(address, word).ok_or_else(signal)
}

fn signal() -> Error {
    SIGNALS[cpu_id()].lock().take().expect("a refused fault leaves its reason")
}

/// Resolves `fault`, or records why it cannot.
pub(super) fn handle(fault: &PageFault) -> bool {
    count(Event::Fault);
    let (address, mut spare) = (fault.address & !(PAGE_SIZE - 1), None);
    let error = loop {
        let frame = || spare.take().map_or_else(frames::allocate, Ok);
        match attempt(address, fault.access == Access::Write, frame) {
            Ok(()) => return true,
            Err(Error::Busy) => count(Event::RetryAfterRace),
            // No lock is held here, so a slow reclaim keeps nobody waiting.
            Err(Error::NoFrame) => match reclaim::allocate() {
                Ok(page) => {
                    spare = Some(page);
                    count(Event::RetryAfterReclaim);
                }
                Err(error) => break error,
            },
            Err(error) => break error,
        }
    };
    *SIGNALS[cpu_id()].lock() = Some(error);
    false
}

fn attempt(
    address: usize,
    write: bool,
    frame: impl FnOnce() -> Result<Page, Error>,
) -> Result<(), Error> {
    // Until this guard is dropped, nobody can unmap or protect the address.
    let vma = SPACE.fault(address)?;
    count(Event::VmaLock);
    if write && !vma.writable {
        return Err(Error::ReadOnly);
    }
    let seen = entries::peek(address);
    let page = match (&seen.page, seen.slot, vma.backing.at(address - vma.range().start)) {
        (Some(mapped), ..) => mapped.clone(),
        (None, Some(slot), _) => cached(&SWAP, slot, frame)?,
        (None, None, Backing::File(file, index)) => cached(file, index, frame)?,
        (None, None, Backing::Anonymous) => zeroed(frame()?),
    };
    chaos::delay();
    // Our reference keeps reclaim and migration from taking the page out of its cache.
    let page = page.lock();
    page.mark_accessed();
    if write {
        page.mark_dirty();
    }
    entries::install(address, &seen, &page, vma.writable && page.is_dirty())
}

/// The page at `index` of `cache`, read from the disk into `frame` if it is not there.
fn cached(
    cache: &PageCache<Pool>,
    index: usize,
    frame: impl FnOnce() -> Result<Page, Error>,
) -> Result<Page, Error> {
    let mut hit = true;
    let page = cache.get_or_fill(index, frame, |page: &LockedPage| {
        hit = false;
        disk::read(page, page.location().expect("a page is cached while it is filled"))?;
        add_to_lru(page);
        Ok::<_, Error>(())
    })?;
    if hit {
        count(Event::CacheHit);
    }
    Ok(page)
}

fn zeroed(page: Page) -> Page {
    frames::memory(&page).0.iter().for_each(|word| word.store(0, Relaxed));
    count(Event::ZeroFill);
    add_to_lru(&page);
    page
}

fn add_to_lru(page: &Page) {
    LRU.add(page).expect("a new page is on no LRU");
    count(Event::LruAdd);
}

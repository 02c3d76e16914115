// SPDX-License-Identifier: MIT OR Apache-2.0

//! The random operations that every CPU runs, and the accounts at the end.

use super::chaos::{self, Sabotage};
use super::counts::{count, total, Event};
use super::model::{self, Change, AREA, PAGES, PROBES};
use super::{syncs, watchdog};
use crate::mm::disk::{FILE, FILE_PAGES, FREE_SLOTS, SWAP, SWAP_SLOTS};
use crate::mm::frames::{self, FRAMES, LRU};
use crate::mm::{self, Backing, Error, RCU, SPACE};
use board::mmu::PAGE_SIZE;
use board::{cpu_count, cpu_id, println};
use fastrand::Rng;
use smp_mm::lru::LruList;

/// The longest change, in pages.
const LONGEST: usize = 12;

/// A page that all CPUs favour just now, so that they collide. The set moves ten times a second.
fn hot_page(rng: &mut Rng) -> usize {
    let mut shared = Rng::with_seed(board::now().as_millis() as u64 / 100);
    let (file, anonymous) = (shared.usize(..FILE_PAGES), shared.usize(2 * FILE_PAGES..PAGES));
    let near = [file, FILE_PAGES + file, anonymous, anonymous][rng.usize(..4)];
    near ^ rng.usize(..8)
}

/// Runs one random operation.
pub fn step(rng: &mut Rng) {
    let page = if rng.bool() { hot_page(rng) } else { rng.usize(..PAGES) };
    let pages = page..(page + rng.usize(1..=LONGEST)).min((page / AREA + 1) * AREA);
    match rng.u16(..512) {
        0..6 => model::change(pages, Change::Map(rng.u8(..8) != 0)),
        // Shorter, so that most pages stay mapped.
        6..8 => model::change(page..pages.end.min(page + rng.usize(1..=3)), Change::Unmap),
        8..12 => model::change(pages, Change::Protect(rng.u8(..4) != 0)),
        12..24 => migrate(rng.usize(..FRAMES)),
        24..26 => model::sync(page % FILE_PAGES, rng.usize(..PROBES.len())),
        26..240 => model::write(page, rng.usize(..PROBES.len()), rng.usize(..)),
        _ => model::read(page),
    }
    count(Event::Operation);
    if chaos::is_on(Sabotage::Hang) && cpu_id() == cpu_count() - 1 {
        let _masked = board::interrupts::mask();
        loop {
            board::relax();
        }
    }
}

fn migrate(pfn: usize) {
    if !chaos::is_on(Sabotage::Idle) {
        match mm::migrate(pfn) {
            Ok(()) => count(Event::Migration),
            Err(Error::Busy | Error::NoFrame) => {}
            Err(error) => panic!("wrong result for a migration of frame {pfn}: {error:?}"),
        }
    }
}

/// Part of the timer interrupt. It uses the VMA lock, the cache and the LRU in the midst of their
/// other users, as a sampling profiler would.
pub fn tick() {
    watchdog::check();
    let address = model::address(hot_page(&mut Rng::with_seed(board::now().as_nanos() as u64)));
    let Ok(vma) = SPACE.try_fault(address) else { return };
    let Backing::File(file, first) = vma.backing else { return };
    if let Ok(page) = file.get(first + (address - vma.range().start) / PAGE_SIZE) {
        page.mark_accessed();
        count(Event::InterruptLookup);
    }
}

/// Reads every word once more, unmaps everything, and requires the file to be right on the disk.
pub fn wind_down() {
    for page in 0..PAGES {
        watchdog::watch(|| model::read(page));
    }
    watchdog::watch(|| {
        mm::unmap(model::address(0)..model::address(PAGES)).expect("whole VMAs can be unmapped");
        // The first may still report a failure of the torture's.
        while !syncs::sync(0..FILE_PAGES) {}
        model::check_disk();
        FILE.truncate(..).expect("the file can be dropped");
        RCU.synchronize();
        // The file's nodes cannot be freed without one, since other CPUs have read them.
        assert!(cpu_count() == 1 || total(Event::Barrier) != 0, "too few barriers on all CPUs");
    });
}

/// Requires every frame and swap slot to be free. No interrupt may be holding a page.
pub fn check_for_leaks() {
    let (frames, slots) = (FRAMES - frames::free(), SWAP_SLOTS - FREE_SLOTS.lock().len());
    println!("leaked: {frames} frames, {slots} swap slots");
    assert!((frames, slots) == (0, 0), "memory has leaked");
    let on_lru = LRU.frames(LruList::Active) + LRU.frames(LruList::Inactive);
    let left = (on_lru, FILE.frames(), SWAP.frames(), SPACE.read().len());
    assert!(left == (0, 0, 0, 0), "the LRU, the caches and the space still hold {left:?}");
}

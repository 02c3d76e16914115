// SPDX-License-Identifier: MIT OR Apache-2.0

//! Work on different pages or VMAs writes no cache line that another of 64 CPUs touches.
//!
//! It sees every atomic and spin lock, but no plain data. Run it with `cargo xtask test lines`.

#![cfg(smp_mm_trace)]

mod locked;
mod recorder;
mod vm;

use recorder::{shared_writes, Simulated, CPUS, OPERATIONS};
use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::lru::{Locking, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, Page, PageHandle};
use smp_mm::page_cache::PageCache;
use smp_mm::sync::Rcu;

/// How many pages or VMAs lie in each CPU's stretch.
const STRETCH: usize = 2 * OPERATIONS;
const ITEMS: usize = CPUS * STRETCH;

/// The item of operation `n` on `cpu`, which is well inside that CPU's stretch.
fn own(cpu: usize, n: usize) -> usize {
    cpu * STRETCH + STRETCH / 4 + n
}

/// The item of operation `n` on `cpu`, between those of the CPUs on either side.
fn interleaved(cpu: usize, n: usize) -> usize {
    n * CPUS + cpu
}

struct Machine;

impl Kernel for Machine {
    type Platform = Simulated;
    type PageData = ();

    fn release(&self, _: Frames) {}
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn pages(count: usize) -> Vec<PageHandle<Machine>> {
    let table =
        leak(FrameTable::new(Machine, 0, Vec::leak((0..count).map(|_| Page::new(())).collect())));
    table.pfns().map(|pfn| table.claim(pfn, 0).unwrap()).collect()
}

fn rcu() -> &'static Rcu<Simulated> {
    leak(Rcu::new(&std::alloc::System))
}

fn full_lru(locking: Locking, count: usize) -> (&'static Lru<Machine>, Vec<PageHandle<Machine>>) {
    let (lru, pages) = (leak(Lru::with_locking(locking)), pages(count));
    pages.iter().for_each(|page| lru.add(page).unwrap());
    lru.drain();
    (lru, pages)
}

#[test]
fn lookups_share_a_written_line_only_if_they_want_the_same_page() {
    let cache = PageCache::new(rcu(), 0);
    pages(ITEMS).into_iter().for_each(|page| cache.insert(page.pfn(), page).unwrap());
    let get = |index| assert_eq!(cache.get(index).unwrap().pfn(), index);
    assert_eq!(shared_writes("lookup, different pages", |cpu, n| get(interleaved(cpu, n))), 0.0);
    assert!(shared_writes("lookup, one page", |_, _| get(0)) >= 2.0);
}

struct Region(usize);

impl Mapping for Region {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(Self(self.0))
    }

    fn can_merge(&self, _: usize, _: &Self) -> bool {
        false
    }
}

#[test]
fn faults_share_a_written_line_only_if_they_are_in_the_same_vma() {
    let space = AddressSpace::new(rcu());
    (1..=ITEMS).for_each(|n| space.write().map(n << 12, 4096, Region(n)).unwrap());
    let fault = |n: usize| assert_eq!(space.fault((n + 1) << 12).unwrap().0, n + 1);
    assert_eq!(shared_writes("fault, different VMAs", |cpu, n| fault(interleaved(cpu, n))), 0.0);
    assert!(shared_writes("fault, one VMA", |_, _| fault(0)) >= 2.0);
}

#[test]
fn faults_in_different_vmas_of_a_space_without_counters_share_no_written_line() {
    let space = AddressSpace::new(rcu());
    (1..CPUS).for_each(|n| space.write().map(n << 12, 4096, Region(n)).unwrap());
    // One VMA more would bring the counters, so one CPU is idle.
    let fault = |cpu: usize, _| drop((cpu != 0).then(|| space.fault(cpu << 12).unwrap()));
    assert_eq!(shared_writes("fault, different VMAs of a small space", fault), 0.0);
}

#[test]
fn removals_share_a_written_line_only_if_their_pages_are_neighbours() {
    let removals = |name, locking, which: fn(usize, usize) -> usize| {
        let (lru, pages) = full_lru(locking, ITEMS);
        shared_writes(name, |cpu, n| assert!(lru.remove(&pages[which(cpu, n)]).is_ok()))
    };
    assert_eq!(removals("remove, distant pages", Locking::PerPage, own), 0.0);
    assert!(removals("remove, adjacent pages", Locking::PerPage, interleaved) >= 1.0);
    // There are more CPUs than batch locks.
    assert!(removals("remove, distant pages in batches", Locking::Batches, own) > 0.0);
}

#[test]
fn last_puts_of_distant_pages_share_no_written_line() {
    let mut pages = Vec::from_iter(full_lru(Locking::PerPage, ITEMS).1.into_iter().map(Some));
    let put = |cpu, n| drop(pages[own(cpu, n)].take().unwrap());
    assert_eq!(shared_writes("last put, distant pages", put), 0.0);
}

#[test]
fn batch_removals_of_distant_pages_share_no_written_line() {
    let (lru, pages) = full_lru(Locking::PerPage, 4 * ITEMS);
    // The LRU learns that it has many CPUs from their removals.
    shared_writes("remove, to warm up", |cpu, n| {
        assert!(lru.remove(&pages[4 * own(cpu, n)]).is_ok());
    });
    let remove = |cpu, n| assert_eq!(lru.remove_many(&pages[4 * own(cpu, n) + 1..][..3]), 3);
    assert_eq!(shared_writes("remove_many, distant pages", remove), 0.0);
}

#[test]
fn adds_write_shared_lines_only_when_a_buffer_fills() {
    let (lru, pages) = (leak(Lru::new()), pages(ITEMS));
    assert!(shared_writes("add", |cpu, n| lru.add(&pages[own(cpu, n)]).unwrap()) < 1.0);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pages and the LRU, used by every CPU and by its timer interrupt.

use crate::interrupted::stress_with_interrupts;
use crate::kernel::Halting;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::marker::PhantomData;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{array, mem};
use fastrand::Rng;
use smp_mm::lru::{Locking, Lru, LruList};
use smp_mm::page::{release_pages, FrameTable, Frames, Kernel, Page, PageHandle};
use smp_mm::sync::IrqMutex;
use smp_mm::Platform;

const FRAMES: usize = 256;
const SLOTS: usize = 128;
const LISTS: [LruList; 2] = [LruList::Inactive, LruList::Active];

/// For each frame, its claims less its releases.
static LIVES: [AtomicUsize; FRAMES] = [const { AtomicUsize::new(0) }; FRAMES];

fn count_lives(frames: Frames, change: isize) {
    for lives in &LIVES[frames.pfn()..][..frames.count()] {
        lives.fetch_add(change as usize, Relaxed);
    }
}

struct Counting<P>(PhantomData<fn() -> P>);

impl<P: Platform> Kernel for Counting<P> {
    type Platform = P;
    type PageData = ();

    fn release(&self, frames: Frames) {
        count_lives(frames, -1);
    }
}

/// Gives the CPUs numbers so high that batch removal stays in shared mode.
enum ManyCpus {}

impl Platform for ManyCpus {
    type Guard = <Halting as Platform>::Guard;

    fn enter() -> Self::Guard {
        Halting::enter()
    }

    fn cpu() -> usize {
        8 + board::cpu_id()
    }

    fn relax() {
        board::relax();
    }
}

type Handle<P> = PageHandle<Counting<P>>;

struct World<P: Platform> {
    table: &'static FrameTable<Counting<P>>,
    lru: &'static Lru<Counting<P>>,
    /// What keeps pages alive.
    slots: [IrqMutex<Option<Handle<P>>, P>; SLOTS],
}

impl<P: Platform> World<P> {
    fn new(locking: Locking) -> Self {
        let pages = Vec::from_iter((0..FRAMES).map(|_| Page::new(()))).leak();
        Self {
            table: Box::leak(Box::new(FrameTable::new(Counting(PhantomData), 0, pages))),
            lru: Box::leak(Box::new(Lru::with_locking(locking))),
            slots: array::from_fn(|_| IrqMutex::new(None)),
        }
    }

    fn swap(&self, page: Option<Handle<P>>, rng: &mut Rng) -> Option<Handle<P>> {
        mem::replace(&mut self.slots[rng.usize(..SLOTS)].lock(), page)
    }

    fn find(&self, rng: &mut Rng) -> Option<Handle<P>> {
        self.table.get(rng.usize(..FRAMES)).ok()
    }

    /// Adds a new page, which may take the slot of an old one and so free it.
    fn add(&self, list: LruList, rng: &mut Rng) -> bool {
        let order = rng.u32(..8) / 7;
        let Ok(page) = self.table.claim(rng.usize(..FRAMES) >> order << order, order) else {
            return false;
        };
        count_lives(page.frames(), 1);
        let added = self.lru.add_to(&page, list).is_ok();
        self.swap(Some(page), rng);
        added
    }

    /// Makes one random call, and says whether it found something to do.
    fn step(&self, rng: &mut Rng) -> bool {
        let (lru, list) = (self.lru, LISTS[rng.usize(..2)]);
        match rng.u8(..24) {
            0 => lru.isolate(list, rng.usize(..40)).next().is_some(),
            1 => lru.age(rng.usize(..40)) != 0,
            2 => lru.remove_many([(); 6].map(|()| self.find(rng)).iter().flatten()) != 0,
            3 => {
                release_pages((0..4).filter_map(|_| self.swap(None, rng)));
                lru.drain();
                true
            }
            4 => self.find(rng).is_some_and(|page| lru.rotate(&page).is_ok()),
            5..=7 => self.find(rng).is_some_and(|page| lru.remove(&page).is_ok()),
            8..=11 => self.find(rng).is_some_and(|page| lru.add_to(&page, list).is_ok()),
            12..=15 => self.find(rng).inspect(PageHandle::mark_accessed).is_some(),
            _ => self.add(list, rng),
        }
    }
}

fn every_page_is_accounted_for<P: Platform>(locking: Locking) {
    let mut world = World::<P>::new(locking);
    stress_with_interrupts(|rng| world.step(rng));

    let held = Vec::from_iter(world.slots.iter_mut().filter_map(|slot| slot.get_mut().take()));
    world.lru.drain();
    for list in LISTS {
        let expected = Vec::from_iter(held.iter().filter(|page| page.lru_list() == Some(list)));
        assert_eq!(world.lru.frames(list), expected.iter().map(|it| it.frames().count()).sum());
        let found = Vec::from_iter(world.lru.isolate(list, usize::MAX));
        assert!(found.len() == expected.len() && expected.iter().all(|it| found.contains(it)));
    }
    assert!(held.iter().all(|page| page.ref_count() == 1));
    release_pages(held);
    assert!(LIVES.iter().all(|lives| lives.load(Relaxed) == 0));
    assert!(world.table.claim(0, FRAMES.ilog2()).is_ok());
}

fn per_page_locking_on_few_cpus_loses_no_page() {
    every_page_is_accounted_for::<Halting>(Locking::PerPage);
}

fn per_page_locking_on_many_cpus_loses_no_page() {
    every_page_is_accounted_for::<ManyCpus>(Locking::PerPage);
}

fn batch_locking_loses_no_page() {
    every_page_is_accounted_for::<Halting>(Locking::Batches);
}

#[cfg(target_os = "none")]
fn the_bare_metal_platform_loses_no_page() {
    every_page_is_accounted_for::<smp_mm::BareMetal>(Locking::PerPage);
}

board::tests![
    per_page_locking_on_few_cpus_loses_no_page,
    per_page_locking_on_many_cpus_loses_no_page,
    batch_locking_loses_no_page,
    #[cfg(target_os = "none")]
    the_bare_metal_platform_loses_no_page,
];

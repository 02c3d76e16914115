// SPDX-License-Identifier: MIT OR Apache-2.0

//! `exhausted` against a model that knows whether a frame could be freed.

use fastrand::Rng;
use smp_mm::lru::{History, Lru, LruList};
use smp_mm::page_cache::{ReclaimReport, SwapCache};

use crate::fixture::{dirty_all, hold_all, Cache, Locked, Machine};
use crate::hooks::{reclaim, Hooks};
use crate::support::{for_seeds, keep, set_cpu, Handle, TestKernel};

#[test]
fn the_one_free_page_is_found_in_any_buffer() {
    for (cpu, always_hot) in [(0, false), (5, false), (5, true)] {
        let (machine, cache) = Machine::with_cache(32);
        machine.populate(&cache, 0..31);
        let mut held = hold_all(&cache);
        held.truncate(if always_hot { 30 } else { 31 });
        set_cpu(cpu);
        machine.populate(&cache, [31]);
        set_cpu(0);
        let report = reclaim(machine, 1, &mut Hooks { hot: Some(30), ..Hooks::default() });
        assert_eq!((report.freed, report.exhausted()), (1, false));
    }
}

#[test]
fn a_write_that_fails_is_tried_once_in_each_call() {
    for batches in [false, true] {
        let (machine, cache) = Machine::with_cache(1);
        machine.populate(&cache, [0]);
        dirty_all(&cache);
        let mut hooks = Hooks { batches, ..Hooks::broken() };
        for calls in 1..4 {
            assert_eq!((reclaim(machine, 8, &mut hooks).exhausted(), hooks.writes), (true, calls));
        }
    }
}

#[test]
fn only_a_call_that_wants_frames_is_exhausted_and_equality_ignores_it() {
    let machine = Machine::new(1);
    let [none, some] = [0, 1].map(|frames| reclaim(machine, frames, &mut Hooks::default()));
    assert_eq!((none.exhausted(), some.exhausted()), (false, true));
    assert_eq!([none, some], [ReclaimReport::default(); 2]);
}

#[test]
fn memory_is_not_exhausted_while_a_write_back_has_a_page() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    dirty_all(&cache);
    let exhausted = |_: &Locked| Err(reclaim(machine, 1, &mut Hooks::default()).exhausted());
    assert_eq!(cache.get(0).unwrap().lock().write_back(exhausted), Err(false));
}

const FRAMES: usize = 24;

struct Run<'a> {
    machine: Machine,
    cache: &'a Cache,
    swap: &'a SwapCache<TestKernel>,
    hooks: Hooks<'a>,
    held: Vec<Handle>,
    locked: Vec<Locked>,
    next: usize,
}

impl Run<'_> {
    fn pages(&self) -> Vec<Handle> {
        let table = self.machine.memory.table;
        table.pfns().filter_map(|pfn| table.get(pfn).ok()).collect()
    }

    /// Whether reclaim with today's hooks can free `page`, at once or by way of a write.
    fn is_promising(&self, page: &Handle) -> bool {
        let (hooks, cached) = (&self.hooks, page.location().is_some());
        let stuck = self.held.contains(page) || page.is_locked() || page.is_unevictable();
        let written = hooks.mapped.iter().any(|(entry, dirty)| entry == page && *dirty);
        let writable = !hooks.declines && !hooks.disk_is_broken && (cached || hooks.swap.is_some());
        !stuck && (writable || (cached && !page.is_dirty() && !written))
    }

    fn in_flight(&self) -> bool {
        self.hooks.in_flight.as_ref().is_some_and(|writes| !writes.is_empty())
    }

    /// Reclaims until that frees a frame or is exhausted, and checks which.
    fn reclaim(&mut self, frames: usize) -> bool {
        for _ in 0..FRAMES {
            let promising = self.pages().iter().any(|page| self.is_promising(page));
            let report = reclaim(self.machine, frames, &mut self.hooks);
            if self.in_flight() {
                assert!(!report.exhausted(), "a write has a page in hand");
                self.hooks.complete();
                if report.freed == 0 {
                    continue;
                }
            }
            assert_eq!(
                (report.freed != 0, report.exhausted()),
                (promising, !promising),
                "{report:?}"
            );
            return promising;
        }
        panic!("reclaim goes on starting writes");
    }

    fn add(&mut self, rng: &mut Rng) {
        let Some(page) = self.machine.memory.try_alloc(0) else { return };
        self.next += 1;
        crate::fixture::write(&page, self.next as u64);
        set_cpu(rng.usize(..3));
        let list = if rng.bool() { LruList::Inactive } else { LruList::Active };
        self.machine.lru.add_to(&page, list).unwrap();
        if rng.u8(..4) == 0 {
            self.hooks.mapped.push((page, false));
        } else {
            self.cache.insert(self.next, page).unwrap();
        }
    }

    fn change(&mut self, page: Handle, rng: &mut Rng) {
        let is_mapped = self.hooks.mapped.iter().any(|(entry, _)| *entry == page);
        match rng.u8(..8) {
            0 | 1 => self.held.push(page),
            2 => self.locked.extend(page.try_lock()),
            3 | 4 => page.mark_dirty(),
            5 => page.set_unevictable(rng.bool()),
            6 if !is_mapped => self.hooks.mapped.push((page, rng.bool())),
            _ => page.mark_accessed(),
        }
    }

    /// Returns whether a reclaim freed a frame, if there was one.
    fn step(&mut self, rng: &mut Rng) -> Option<bool> {
        match rng.u8(..20) {
            0..3 => self.add(rng),
            3..13 => _ = rng.choice(self.pages()).map(|page| self.change(page, rng)),
            13 => self.held.retain(|_| rng.u8(..4) != 0),
            14 => self.locked.retain(|_| rng.bool()),
            15 => {
                self.hooks.batches = rng.bool();
                self.hooks.declines = rng.u8(..4) == 0;
                self.hooks.disk_is_broken = rng.u8(..3) == 0;
                self.hooks.swap = rng.bool().then_some(self.swap);
                self.hooks.in_flight = rng.bool().then(Vec::new);
            }
            _ => return Some(self.reclaim(rng.usize(1..6))),
        }
        None
    }
}

#[test]
fn reclaim_is_exhausted_exactly_when_no_frame_can_be_freed() {
    for_seeds(|rng| {
        let (mut machine, cache) = Machine::with_cache(FRAMES);
        if rng.bool() {
            machine.lru = keep(Lru::adaptive(keep([const { History::new() }; FRAMES])));
        }
        let swap = SwapCache::new(machine.rcu, 9);
        let (hooks, held, locked) = (Hooks::default(), Vec::new(), Vec::new());
        let mut run = Run { machine, cache: &cache, swap: &swap, hooks, held, locked, next: 0 };
        let mut outcomes = [0; 2];
        for _ in 0..1000 {
            run.step(rng).inspect(|&freed| outcomes[usize::from(freed)] += 1);
            let lru = machine.lru;
            let listed = lru.frames(LruList::Inactive) + lru.frames(LruList::Active);
            assert_eq!(listed + lru.set_aside().unevictable, machine.memory.in_use());
        }
        assert!(outcomes.iter().all(|&count| count > 5), "{outcomes:?}");
        drop(run);
        drop((cache, swap));
        machine.assert_all_free();
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim against holders, writes that complete later, other reclaimers and a dropped cache.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use smp_mm::lru::{Lru, SetAside};
use smp_mm::page_cache::{AllocateError, CacheError, Location, PendingWrite, ReclaimHooks};

use super::{Cache, Locked, World};
use crate::kernel::{Handle, LoomKernel};
use crate::support::{bounded_model, race, Plain};

/// What the threads share besides the world. Each takes its own part out, unseen by loom.
#[derive(Default)]
struct Parts {
    held: Cell<Option<Handle>>,
    locked: Cell<Option<Locked>>,
    mapped: Cell<Option<Handle>>,
    write: Cell<Option<PendingWrite<LoomKernel>>>,
    writes_later: Cell<bool>,
    doomed: Cell<Option<ManuallyDrop<Cache>>>,
    disk: Plain,
    told: RefCell<Vec<(u64, usize)>>,
    /// Dropped last, since the put of a handle above may take its page off.
    lru: Box<Lru<LoomKernel>>,
}

type Memory = World<Parts>;

impl ReclaimHooks<LoomKernel> for &Memory {
    fn unmap(&mut self, _: &Locked, at: Location) {
        self.extra.told.borrow_mut().push((at.cache, at.index));
        self.extra.mapped.take();
    }

    fn start_write(&mut self, write: PendingWrite<LoomKernel>) -> Option<PendingWrite<LoomKernel>> {
        if self.extra.writes_later.take() {
            self.extra.write.replace(Some(write))
        } else {
            Some(write)
        }
    }

    fn write_back(&mut self, page: &Locked, _: Location) -> bool {
        self.extra.disk.set(self.frame(page).get());
        true
    }
}

impl Memory {
    /// Frame 0 at index 0, on the inactive list. A second page keeps the tree's node.
    fn listed() -> Rc<Self> {
        let memory = Self::with(&[0, 1]);
        memory.extra.lru.add(&memory.first()).unwrap();
        memory.extra.lru.drain();
        memory
    }

    /// The same, with reclaim's write of that page in flight.
    fn writing() -> Rc<Self> {
        let memory = Self::listed();
        memory.first().mark_dirty();
        memory.extra.writes_later.set(true);
        assert!(!memory.reclaim());
        memory
    }

    fn first(&self) -> Handle {
        self.cache.get(0).unwrap()
    }

    fn reclaim(mut self: &Self) -> bool {
        self.extra.lru.reclaim(1, &mut self).freed == 1
    }

    fn allocate(mut self: &Self) -> bool {
        let kernel = self.table.kernel();
        let page = self.extra.lru.allocate(1, &mut self, || kernel.released().pop());
        assert_ne!(page, Err(AllocateError::WouldBlock));
        page.is_ok()
    }

    /// The disk's interrupt.
    fn complete<const SUCCEEDS: bool>(&self) -> bool {
        let write = self.extra.write.take().unwrap();
        self.extra.disk.set(if SUCCEEDS { self.frame(write.page()).get() } else { 0 });
        write.finish(SUCCEEDS);
        true
    }

    /// Races `bodies`, and gives their results and what is then set aside.
    fn run(self: Rc<Self>, bodies: [fn(&Self) -> bool; 2]) -> ([bool; 2], SetAside) {
        let outcome = (race(&self, bodies), self.extra.lru.set_aside());
        // The LRU does not outlast the cache.
        self.cache.truncate(..).unwrap();
        outcome
    }
}

#[test]
fn a_page_is_not_left_aside_by_the_put_of_its_last_holder() {
    let freed = bounded_model(2, || {
        let memory = Memory::listed();
        memory.extra.held.set(Some(memory.first()));
        let ([_, freed], aside) =
            memory.run([|it| it.extra.held.take().is_some(), Memory::reclaim]);
        assert_eq!(aside, SetAside::default());
        freed
    });
    assert_eq!(freed, [false, true]);
}

#[test]
fn a_page_is_not_left_aside_by_a_fault_that_maps_and_unlocks_it() {
    let freed = bounded_model(2, || {
        let memory = Memory::listed();
        memory.extra.locked.set(Some(memory.first().lock()));
        memory.extra.mapped.set(Some(memory.first()));
        let ([_, freed], aside) =
            memory.run([|it| it.extra.locked.take().is_some(), Memory::reclaim]);
        assert_eq!(aside, SetAside::default());
        freed
    });
    assert_eq!(freed, [false, true]);
}

#[test]
fn a_page_that_becomes_evictable_as_it_is_added_is_not_left_aside() {
    bounded_model(3, || {
        let memory = Memory::with(&[0]);
        memory.first().set_unevictable(true);
        let release = |it: &Memory| (it.first().set_unevictable(false), true).1;
        let outcome = memory.run([|it| it.extra.lru.add(&it.first()).is_ok(), release]);
        assert_eq!(outcome, ([true; 2], SetAside::default()));
    });
}

#[test]
fn reclaim_never_takes_a_page_that_a_holder_has_made_unevictable() {
    let outcomes = bounded_model(2, || {
        let pin = |it: &Memory| it.cache.get(0).map(|page| page.set_unevictable(true)).is_ok();
        Memory::listed().run([pin, Memory::reclaim]).0
    });
    assert_eq!(outcomes, [[false, true], [true, false]]);
}

#[test]
fn truncation_waits_for_a_write_in_flight() {
    bounded_model(2, || {
        let truncate = |it: &Memory| it.cache.truncate(..1) == Ok(1) && it.extra.disk.get() == 1;
        let memory = Memory::writing();
        assert_eq!(Rc::clone(&memory).run([truncate, Memory::complete::<true>]).0, [true; 2]);
        assert_eq!(memory.released(), [0, 1]);
    });
}

#[test]
fn fsync_waits_for_a_write_in_flight_and_reports_its_failure() {
    fn fsync<const WORKS: bool>(mut it: &Memory) -> bool {
        let result = it.cache.fsync(
            ..,
            |_| (),
            |write| {
                let succeeded = it.write_back(write.page(), write.location());
                write.finish(succeeded);
            },
        );
        result == WORKS.then_some(()).ok_or(CacheError::Io) && it.extra.disk.get() == 1
    }
    for bodies in
        [[fsync::<true>, Memory::complete::<true>], [fsync::<false>, Memory::complete::<false>]]
    {
        bounded_model(2, move || assert_eq!(Memory::writing().run(bodies).0, [true; 2]));
    }
}

#[test]
fn an_allocation_waits_for_the_reclaimer_that_has_the_last_page() {
    let got = bounded_model(2, || {
        let memory = Memory::listed();
        memory.first().mark_dirty();
        memory.run([Memory::allocate, Memory::reclaim]).0
    });
    assert_eq!(got, [[true, false], [true, true]]);
}

#[test]
fn an_allocation_waits_for_a_write_in_flight_however_that_ends() {
    for complete in [Memory::complete::<true>, Memory::complete::<false>] {
        bounded_model(2, move || assert!(Memory::writing().run([Memory::allocate, complete]).0[0]));
    }
}

#[test]
fn two_allocations_both_learn_that_memory_is_exhausted() {
    bounded_model(1, || {
        let memory = Memory::listed();
        let _held = memory.first();
        assert_eq!(Rc::clone(&memory).run([Memory::allocate; 2]).0, [false; 2]);
    });
}

#[test]
fn hooks_are_told_of_a_place_that_the_page_has_had_while_its_cache_is_dropped() {
    let told = bounded_model(1, || {
        let memory = Memory::with(&[0]);
        let (cache, pages) = (Cache::new(memory.rcu, 7), [1, 2].map(|pfn| memory.page(pfn, 1)));
        for (index, page) in (4..).zip(&pages) {
            memory.extra.lru.add(page).unwrap();
            cache.insert(index, page.clone()).unwrap();
        }
        memory.extra.lru.drain();
        memory.extra.doomed.set(Some(ManuallyDrop::new(cache)));
        memory.extra.held.set(Some(pages[1].clone()));
        let replace = |it: &Memory| {
            it.extra.doomed.take().map(ManuallyDrop::into_inner);
            it.cache.insert(9, it.extra.held.take().unwrap()).is_ok()
        };
        Rc::clone(&memory).run([|mut it| it.extra.lru.reclaim(2, &mut it).freed == 0, replace]);
        let told = memory.extra.told.take();
        assert!(told.iter().all(|at| [(7, 4), (7, 5), (0, 9)].contains(at)), "{told:?}");
        told.last().copied()
    });
    assert_eq!(told, [Some((0, 9)), Some((7, 4)), Some((7, 5))]);
}

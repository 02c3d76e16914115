// SPDX-License-Identifier: MIT OR Apache-2.0

//! The LRU, with each way of locking.
//!
//! Under loom a buffer holds three pages, a remover falls back at once, and batch removal tries
//! exclusive mode only while CPU 0 alone has used the lists.

use std::cell::RefCell;
use std::rc::Rc;

use smp_mm::lru::LruList::{Active, Inactive};
use smp_mm::lru::{Locking, Lru};
use smp_mm::page::release_pages;

use crate::kernel::{keep, set_cpu, Handle, LoomKernel, Table};
use crate::support::{bounded_model, race};

const PAGES: usize = 4;

struct World {
    table: &'static Table,
    lru: &'static Lru<LoomKernel>,
    /// The only handle to each page, so that borrowing one is no event for loom.
    pages: [RefCell<Option<Handle>>; PAGES],
}

impl World {
    /// The pages below `listed` are inactive, with page 0 the coldest. The first three are a batch.
    fn with(locking: Locking, listed: usize) -> Rc<Self> {
        let (table, lru) = (LoomKernel::table(PAGES), keep(Lru::with_locking(locking)));
        let pages = std::array::from_fn(|pfn| table.claim(pfn, 0).ok().into());
        let world = Rc::new(Self { table, lru, pages });
        (0..listed).for_each(|pfn| assert!(world.add(pfn)));
        lru.drain();
        world
    }

    fn with_page<T>(&self, pfn: usize, call: impl FnOnce(&Handle) -> T) -> T {
        call(self.pages[pfn].borrow().as_ref().expect("the page is held"))
    }

    fn add(&self, pfn: usize) -> bool {
        self.with_page(pfn, |page| self.lru.add(page).is_ok())
    }

    fn remove(&self, pfn: usize) -> bool {
        self.with_page(pfn, |page| self.lru.remove(page).is_ok())
    }

    fn remove_both(&self, a: usize, b: usize) -> bool {
        self.with_page(a, |a| self.with_page(b, |b| self.lru.remove_many([a, b]) == 2))
    }

    fn free(&self, pfn: usize) -> bool {
        self.pages[pfn].take().is_some()
    }

    fn access_twice(&self, pfn: usize) -> bool {
        self.with_page(pfn, |page| (0..2).for_each(|_| page.mark_accessed()));
        true
    }

    /// Describes the lists, coldest first, and the released pages, as `inactive|active|released`.
    /// It checks them against the counts and the pages.
    fn finish(&self) -> String {
        self.lru.drain();
        let [inactive, active] = [Inactive, Active].map(|list| {
            let counted = self.lru.frames(list);
            let found = Vec::from_iter(self.lru.isolate(list, PAGES).map(|page| page.pfn()));
            assert_eq!(found.len(), counted);
            found
        });
        assert!(self.pages.iter().all(|it| it.borrow().iter().all(|it| it.lru_list().is_none())));
        let digits = |pfns: Vec<usize>| String::from_iter(pfns.iter().map(usize::to_string));
        [inactive, active, self.table.kernel().released()].map(digits).join("|")
    }
}

/// Races two threads on an LRU of `listed` pages, and requires the same `expected` outcomes with
/// each way of locking.
#[track_caller]
fn check(listed: usize, bodies: [fn(&World) -> bool; 2], expected: &[([bool; 2], &str)]) {
    for locking in [Locking::PerPage, Locking::Batches] {
        let outcomes = bounded_model(2, move || {
            let world = World::with(locking, listed);
            (race(&world, bodies), world.finish())
        });
        let outcomes = Vec::from_iter(outcomes.iter().map(|(won, end)| (*won, end.as_str())));
        assert_eq!(outcomes, expected, "with {locking:?}");
    }
}

const BOTH: [bool; 2] = [true, true];
const FIRST: [bool; 2] = [true, false];
const SECOND: [bool; 2] = [false, true];

#[test]
fn of_two_adds_one_wins() {
    check(0, [|it| it.add(0), |it| it.add(0)], &[(SECOND, "0||"), (FIRST, "0||")]);
}

#[test]
fn of_two_removals_one_wins() {
    check(3, [|it| it.remove(1), |it| it.remove(1)], &[(SECOND, "02||"), (FIRST, "02||")]);
}

/// Per page, the hotter one's remover may fall back. In batches, the inner page becomes a sentinel.
#[test]
fn neighbours_leave_at_once() {
    check(3, [|it| it.remove(0), |it| it.remove(1)], &[(BOTH, "2||")]);
    check(3, [|it| it.remove(2), |it| it.remove(1)], &[(BOTH, "0||")]);
}

#[test]
fn cpus_that_share_a_seat_lose_no_count() {
    fn on_cpu_0(world: &World) -> bool {
        set_cpu(0);
        world.remove(3)
    }
    check(4, [|it| it.remove(0), on_cpu_0], &[(BOTH, "12||")]);
}

#[test]
fn a_removal_and_an_isolation_never_both_get_a_page() {
    let isolate = |it: &World| it.lru.isolate(Inactive, 1).all(|page| page.pfn() == 0);
    check(3, [isolate, |it| it.remove(0)], &[(SECOND, "2||"), (FIRST, "12||")]);
}

#[test]
fn an_isolation_and_the_removal_of_the_next_page_keep_the_list_whole() {
    let isolate = |it: &World| it.lru.isolate(Inactive, 1).count() == 1;
    check(3, [isolate, |it| it.remove(1)], &[(BOTH, "2||")]);
}

#[test]
fn a_last_put_that_races_an_isolation_releases_the_page_once() {
    let isolate = |it: &World| it.lru.isolate(Inactive, 1).len() == 1;
    check(1, [isolate, |it| it.free(0)], &[(SECOND, "||0"), (BOTH, "||0")]);
}

#[test]
fn a_page_is_removed_as_its_buffer_joins_the_list() {
    let fill_buffer = |it: &World| (1..4).all(|pfn| it.add(pfn));
    check(1, [fill_buffer, |it| it.remove(2)], &[(FIRST, "0123||"), (BOTH, "013||")]);
}

#[test]
fn a_last_put_finds_a_page_that_is_being_drained() {
    fn drain(world: &World) -> bool {
        world.lru.drain();
        true
    }
    check(1, [|it| it.add(1) && it.free(1), drain], &[(BOTH, "0||1")]);
}

#[test]
fn a_page_is_added_again_only_once_its_removal_is_over() {
    check(3, [|it| it.remove(1), |it| it.add(1)], &[(FIRST, "02||"), (BOTH, "021||")]);
}

#[test]
fn a_removal_waits_for_a_page_that_is_being_promoted() {
    check(2, [|it| it.access_twice(0), |it| it.remove(0)], &[(BOTH, "1||")]);
}

#[test]
fn a_rotation_and_a_last_put_keep_the_list_whole() {
    let rotate = |it: &World| it.with_page(2, |page| it.lru.rotate(page).is_ok());
    check(3, [rotate, |it| it.free(0)], &[(BOTH, "21||0")]);
}

#[test]
fn a_last_put_waits_for_a_page_that_is_being_aged() {
    fn promote_and_free(world: &World) -> bool {
        world.with_page(0, |page| world.lru.add_to(page, Active).unwrap());
        world.lru.drain();
        world.free(0)
    }
    check(0, [promote_and_free, |it| it.lru.age(1) == 1], &[(FIRST, "||0"), (BOTH, "||0")]);
}

/// Per page, the batch takes exclusive mode unless the other CPU comes first.
#[test]
fn a_batch_removal_on_few_cpus_races_a_single_one() {
    check(4, [|it| it.remove_both(0, 2), |it| it.remove(1)], &[(BOTH, "3||")]);
}

#[test]
fn a_batch_release_on_many_cpus_races_a_batch_removal() {
    fn release(world: &World) -> bool {
        release_pages([1, 3].into_iter().flat_map(|pfn| world.pages[pfn].take()));
        true
    }
    for locking in [Locking::PerPage, Locking::Batches] {
        let outcomes = bounded_model(2, move || {
            set_cpu(1);
            let world = World::with(locking, 4);
            set_cpu(0);
            (race(&world, [|it| it.remove_both(0, 2), release]), world.finish())
        });
        assert_eq!(outcomes, [(BOTH, "||13".to_owned())]);
    }
}

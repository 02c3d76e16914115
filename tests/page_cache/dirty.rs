// SPDX-License-Identifier: MIT OR Apache-2.0

//! Dirty pages and their write-back.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;

use smp_mm::page_cache::Pages;

use crate::fixture::{assert_panics, dirty_all, indices, wait_until, Locked, Machine};
use crate::hooks::{reclaim, Hooks};
use crate::support::{assert_unmasked, for_seeds};

#[test]
fn a_page_is_listed_until_its_write_back_has_ended() {
    let (machine, cache) = Machine::with_cache(3);
    machine.populate(&cache, [1, 70, 5000]);
    let page = cache.get(70).unwrap().lock();
    assert_eq!(page.write_back(|_| Err("a clean page is not written")), Ok(false));
    page.mark_dirty();
    let written = page.write_back(|page| {
        assert_unmasked("a write-back");
        assert_eq!((page.is_dirty(), indices(cache.dirty(..))), (false, vec![70]));
        Ok::<(), ()>(())
    });
    assert_eq!((written, indices(cache.dirty(..))), (Ok(true), vec![]));
}

#[test]
fn a_page_that_is_inserted_during_its_write_back_is_listed_meanwhile() {
    let (machine, cache) = Machine::with_cache(1);
    let page = machine.page(0).lock();
    page.mark_dirty();
    let written = page.write_back(|page| {
        cache.insert(3, page.try_clone().unwrap()).map(|()| assert_eq!(cache.dirty(..).count(), 1))
    });
    assert!(written.unwrap() && cache.dirty(..).count() == 0);
}

#[test]
fn a_write_back_that_fails_or_panics_or_is_overtaken_leaves_the_page_dirty() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [2]);
    let page = cache.get(2).unwrap().lock();
    let is_dirty = || page.is_dirty() && indices(cache.dirty(..)) == [2];
    page.mark_dirty();
    assert_eq!(page.write_back(|_| Err("I/O error")), Err("I/O error"));
    assert!(is_dirty());
    assert_panics(|| page.write_back::<()>(|_| panic!("in write")));
    assert!(is_dirty());
    let overtaken = page.write_back(|page| {
        page.mark_dirty();
        Ok::<(), ()>(())
    });
    assert!(overtaken == Ok(true) && is_dirty());
    assert!(page.clear_dirty() && cache.dirty(..).count() == 0);
}

#[test]
fn a_page_that_changes_caches_is_listed_by_what_it_is_now() {
    let (machine, cache) = Machine::with_cache(1);
    let other = machine.cache(2);
    machine.populate(&cache, [0]);
    cache.get(0).unwrap().mark_dirty();
    other.insert(9, cache.remove(0).unwrap()).unwrap();
    assert_eq!((indices(cache.dirty(..)), indices(other.dirty(..))), (vec![], vec![9]));

    let page = other.remove(9).unwrap().lock();
    assert!(page.clear_dirty());
    cache.insert(1, page.unlock()).unwrap();
    assert_eq!(cache.dirty(..).count(), 0);
    cache.get(1).unwrap().mark_dirty();
    assert_eq!(indices(cache.dirty(..)), [1]);
}

#[test]
fn a_page_is_listed_until_the_last_of_its_writes_has_ended() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    let page = cache.get(0).unwrap().lock();
    let is_listed = || cache.dirty(..).count() == 1;
    page.mark_dirty();
    let outer = page.write_back(|page| {
        page.mark_dirty();
        (page.clear_dirty() && is_listed()).then_some(()).ok_or(())
    });
    assert_eq!((outer, is_listed()), (Ok(true), false));

    // Threads that share the lock may end their writes in the order that they began.
    let [second_began, first_ended] = [(); 2].map(|()| AtomicBool::new(false));
    page.mark_dirty();
    thread::scope(|scope| {
        let second = |_: &Locked| {
            second_began.store(true, Release);
            wait_until(|| first_ended.load(Acquire));
            is_listed().then_some(()).ok_or(())
        };
        let first = page.write_back(|_| {
            page.mark_dirty();
            let page = &page;
            scope.spawn(move || assert_eq!(page.write_back(second), Ok(true)));
            wait_until(|| second_began.load(Acquire));
            Ok::<(), ()>(())
        });
        first_ended.store(first == Ok(true), Release);
    });
    assert!(!is_listed());
}

#[test]
fn too_many_writes_of_one_page_panic_and_leave_it_dirty() {
    fn nest(page: &Locked) -> Result<(), ()> {
        page.mark_dirty();
        page.write_back(nest).map(drop)
    }
    let (machine, cache) = Machine::with_cache(2);
    let page = machine.compound(1, 0).lock();
    cache.insert(0, page.try_clone().unwrap()).unwrap();
    crate::support::assert_panics("63 writes", || nest(&page));
    assert!(page.clear_dirty() && cache.dirty(..).count() == 0 && page.frames().order() == 1);
}

#[test]
fn a_walk_meets_only_what_was_dirty_when_it_began() {
    // Appends, and writes into a hole that lies ahead.
    for (far, stride) in [(None, 1), (Some(1 << 20), 1), (Some(1 << 20), 64)] {
        let (machine, cache) = Machine::with_cache(62);
        let before = Vec::from_iter((0..30).map(|n| n * stride).chain(far));
        machine.populate(&cache, before.iter().copied());
        dirty_all(&cache);
        let mut next = 30..;
        let met = cache.dirty(..).map(|entry| {
            let (index, page) = entry.unwrap();
            assert!(page.lock().clear_dirty());
            let new = next.next().unwrap() * stride;
            machine.populate(&cache, [new]);
            cache.get(new).unwrap().mark_dirty();
            index
        });
        assert_eq!(Vec::from_iter(met), before);
    }
}

#[test]
fn overlapping_walks_each_meet_all_of_their_own_pages() {
    for_seeds(|rng| {
        let (machine, cache) = Machine::with_cache(400);
        let all = Vec::from_iter((0..400).map(|n| n * n));
        let mut walks = Vec::<(Pages<'_, _>, BTreeSet<usize>)>::new();
        for _ in 0..600 {
            let index = all[rng.usize(..all.len())];
            match (rng.u8(..12), cache.get(index)) {
                (0, _) => {
                    walks.push((cache.dirty(..), BTreeSet::from_iter(indices(cache.dirty(..)))))
                }
                (1..3, Ok(page)) => {
                    page.lock().clear_dirty();
                    walks.iter_mut().for_each(|(_, owed)| _ = owed.remove(&index));
                }
                (3..6, _) => {
                    if let Some((walk, owed)) = rng.choice(&mut walks) {
                        walk.take(1).for_each(|met| _ = owed.remove(&met.unwrap().0));
                    }
                }
                (_, Ok(page)) => page.mark_dirty(),
                (_, Err(_)) => machine.populate(&cache, [index]),
            }
        }
        for (walk, owed) in walks {
            assert!(owed.is_subset(&BTreeSet::from_iter(indices(walk))));
        }
    });
}

#[test]
fn a_walk_holds_no_page_between_two_items() {
    let (machine, cache) = Machine::with_cache(30);
    machine.populate(&cache, 0..30);
    dirty_all(&cache);
    let mut walk = cache.dirty(..);
    let _waited_for = walk.next();
    assert_eq!(reclaim(machine, 30, &mut Hooks::default()).freed, 29);
    assert!(walk.next().is_none());
}

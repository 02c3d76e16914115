// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pages that reclaim cannot free: what they cost, and how they come back.

use smp_mm::lru::{LruList, SetAside};
use smp_mm::page_cache::{CacheError, SwapCache};

use crate::fixture::{copy, dirty_all, hold_all, indices, Machine};
use crate::hooks::{reclaim, Hooks};

/// How many frames are scanned to free 400 of 64 that turn over, once the others have been seen.
fn steady_scans(machine: Machine, step: usize, hooks: &mut Hooks<'_>) -> usize {
    let (cache, mut next) = (machine.cache(5), 0);
    let mut turn_over = |frames: usize| {
        let (mut freed, mut scanned) = (0, 0);
        while freed < frames {
            let missing = 64 - cache.frames();
            machine.populate(&cache, next..next + missing);
            next += missing;
            let report = reclaim(machine, step, hooks);
            assert_ne!(report.freed, 0);
            (freed, scanned) = (freed + report.freed, scanned + report.scanned);
        }
        scanned
    };
    turn_over(64);
    turn_over(400)
}

#[test]
fn pages_that_cannot_be_freed_cost_next_to_nothing_once_they_have_been_seen() {
    const STUCK: usize = 1500;
    for kind in ["held", "locked", "failed", "unbacked", "declined", "unevictable"] {
        for (step, batches) in [(1, false), (32, false), (100, false), (1, true), (100, true)] {
            let (machine, cache) = Machine::with_cache(STUCK + 64);
            machine.populate(&cache, 0..STUCK);
            let (mut held, mut locked) = (hold_all(&cache), Vec::new());
            match kind {
                "held" => {}
                "locked" => locked.extend(held.drain(..).map(|page| page.lock())),
                "unbacked" => _ = cache.truncate(..),
                "unevictable" => held.drain(..).for_each(|page| page.set_unevictable(true)),
                _ => held.drain(..).for_each(|page| page.mark_dirty()),
            }
            let mut hooks = Hooks { batches, declines: kind == "declined", ..Hooks::broken() };
            let scans = steady_scans(machine, step, &mut hooks);
            assert!(scans <= 3 * 400, "{scans} scans beside {kind} pages, {step} at a time");
            let SetAside { held, failed, unbacked, declined, unevictable, .. } =
                machine.lru.set_aside();
            let counted = match kind {
                "held" | "locked" => held,
                "failed" => failed,
                "unbacked" => unbacked,
                "declined" => declined,
                _ => unevictable,
            };
            assert_eq!(counted, STUCK, "{kind}");
        }
    }
}

#[test]
fn a_held_page_is_the_next_to_go_once_its_last_holder_has_gone() {
    let (machine, cache) = Machine::with_cache(200);
    machine.populate(&cache, 0..100);
    let (first, second) = (hold_all(&cache), hold_all(&cache));
    assert!(reclaim(machine, 1, &mut Hooks::default()).exhausted());
    machine.populate(&cache, 100..200);
    drop(first);
    assert_eq!(machine.lru.set_aside().held, 100);
    smp_mm::page::release_pages(second);
    assert_eq!(machine.lru.set_aside(), SetAside::default());
    let report = reclaim(machine, 100, &mut Hooks::default());
    assert_eq!((report.scanned, indices(cache.range(..))), (100, Vec::from_iter(100..200)));
}

#[test]
fn a_page_whose_holder_has_become_a_mapping_comes_back() {
    for with_lock in [true, false] {
        let (machine, cache) = Machine::with_cache(100);
        machine.populate(&cache, 0..100);
        let mut held = hold_all(&cache);
        assert!(reclaim(machine, 1, &mut Hooks::default()).exhausted());
        let page = held.remove(50);
        let page = if with_lock { page.lock().unlock() } else { page };
        assert_eq!(machine.lru.set_aside().held, if with_lock { 99 } else { 100 });
        let mut hooks = Hooks { mapped: vec![(page, false)], ..Hooks::default() };
        assert_eq!(reclaim(machine, 1, &mut hooks).freed, 1);
    }
}

#[test]
fn failed_and_unbacked_pages_get_a_bounded_number_of_tries_in_turn_once_nothing_else_is_left() {
    let (machine, cache) = Machine::with_cache(2001);
    let swap = SwapCache::new(machine.rcu, 9);
    machine.populate(&cache, 0..2000);
    dirty_all(&cache);
    let mapped = Vec::from_iter((0..1000).map(|index| (cache.remove(index).unwrap(), false)));
    let mut hooks = Hooks { mapped, ..Hooks::broken() };
    assert!(reclaim(machine, 8, &mut hooks).exhausted());
    assert_eq!(std::mem::take(&mut hooks.writes), 1000);

    machine.populate(&cache, [5000]);
    assert_eq!((reclaim(machine, 1, &mut hooks).scanned, hooks.writes), (1, 0));
    let report = reclaim(machine, 8, &mut hooks);
    assert_eq!((report.exhausted(), report.dirty, report.unbacked), (true, 64, 64));

    (hooks.disk_is_broken, hooks.swap) = (false, Some(&swap));
    assert_eq!(reclaim(machine, usize::MAX, &mut hooks).freed, 2000);
}

#[test]
fn a_failed_page_comes_back_when_an_fsync_has_written_it() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    dirty_all(&cache);
    reclaim(machine, 1, &mut Hooks::broken());
    assert_eq!(machine.lru.set_aside().failed, 1);
    assert_eq!(cache.fsync(.., |_| (), |write| write.finish(true)), Err(CacheError::Io));
    assert_eq!(machine.lru.set_aside(), SetAside::default());
}

#[test]
fn a_declined_page_is_no_failure_and_the_next_caller_writes_it() {
    let (machine, cache) = Machine::with_cache(200);
    machine.populate(&cache, 0..200);
    dirty_all(&cache);
    let mut hooks = Hooks { declines: true, ..Hooks::default() };
    let report = reclaim(machine, 4, &mut hooks);
    assert_eq!(
        (report.exhausted(), report.declined, report.dirty, hooks.writes),
        (true, 200, 0, 0)
    );
    assert_eq!(reclaim(machine, 150, &mut Hooks::default()).freed, 150);
    assert_eq!(cache.fsync(.., |_| (), |write| write.finish(true)), Ok(()));
}

#[test]
fn an_unevictable_page_is_counted_apart_and_stays_until_it_is_evictable_again() {
    let (machine, cache) = Machine::with_cache(4);
    let (lru, early) = (machine.lru, machine.page(0));
    early.set_unevictable(true);
    lru.add(&early).unwrap();
    cache.insert(0, early).unwrap();
    machine.populate(&cache, 1..3);
    cache.get(1).unwrap().set_unevictable(true);
    lru.rotate(&cache.get(1).unwrap()).unwrap();
    cache.get(1).unwrap().lock().migrate(&machine.memory.alloc(), copy).unwrap();
    let counts = [lru.frames(LruList::Inactive), lru.frames(LruList::Active)];
    assert_eq!((counts, lru.set_aside().unevictable), ([1, 0], 2));
    assert_eq!(
        (cache.evict(1), cache.get(1).unwrap().lru_list()),
        (Err(CacheError::Unevictable), None)
    );

    let report = reclaim(machine, 4, &mut Hooks::default());
    assert_eq!((report.scanned, report.freed), (1, 1));
    assert!(reclaim(machine, 4, &mut Hooks::default()).exhausted());
    cache.get(1).unwrap().set_unevictable(false);
    assert_eq!(reclaim(machine, 4, &mut Hooks::default()).freed, 1);
    assert_eq!((cache.truncate(..), lru.set_aside()), (Ok(1), SetAside::default()));
}

#[test]
fn a_page_that_becomes_unevictable_during_a_hook_stays() {
    for moment in ["was_accessed", "unmap", "write_back"] {
        let (machine, cache) = Machine::with_cache(1);
        machine.populate(&cache, [0]);
        dirty_all(&cache);
        let mut hooks =
            Hooks::spying(|hook, page| _ = (hook == moment).then(|| page.set_unevictable(true)));
        assert!(reclaim(machine, 1, &mut hooks).exhausted());
        assert_eq!((cache.frames(), machine.lru.set_aside().unevictable), (1, 1));
    }
}

#[test]
fn a_page_that_is_set_aside_is_still_on_the_active_list_to_every_other_call() {
    let (machine, cache) = Machine::with_cache(50);
    let lru = machine.lru;
    machine.populate(&cache, 0..50);
    let held = hold_all(&cache);
    reclaim(machine, 1, &mut Hooks::default());
    assert_eq!((lru.frames(LruList::Active), held[0].lru_list()), (50, Some(LruList::Active)));
    assert!(lru.add(&held[0]).is_err());
    assert_eq!((lru.remove(&held[0]), lru.remove_many(&held[..3])), (Ok(LruList::Active), 2));
    assert_eq!(lru.rotate(&held[3]), Ok(()));
    assert!(lru.isolate(LruList::Active, usize::MAX).eq(held[4..].iter().cloned()));
    assert_eq!([LruList::Inactive, LruList::Active].map(|list| lru.frames(list)), [1, 0]);
}

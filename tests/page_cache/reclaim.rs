// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim, and the swap cache.

use std::sync::atomic::Ordering::Relaxed;

use smp_mm::lru::LruList;
use smp_mm::page_cache::{CacheError, ReclaimReport, SwapCache};

use crate::fixture::{assert_panics, dirty_all, indices, read, write, Locked, Machine};
use crate::hooks::{reclaim, Hooks};

#[test]
fn reclaim_frees_as_many_of_the_coldest_as_asked_in_batches() {
    let (machine, cache) = Machine::with_cache(100);
    machine.populate(&cache, 0..100);
    assert_eq!(reclaim(machine, 0, &mut Hooks::default()), ReclaimReport::default());
    let report = reclaim(machine, 70, &mut Hooks::default());
    assert_eq!((report.scanned, report.freed, report.written), (70, 70, 0));
    assert_eq!(indices(cache.range(..)), Vec::from_iter(70..100));
    assert_eq!(machine.memory.table.kernel().batches.load(Relaxed), 3);
    assert_eq!(reclaim(machine, usize::MAX, &mut Hooks::default()).freed, 30);
    assert_eq!(reclaim(machine, 1, &mut Hooks::default()), ReclaimReport::default());
}

#[test]
fn an_accessed_page_gets_a_second_chance_and_no_third() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..4);
    cache.get(0).unwrap().mark_accessed();
    let mut hooks = Hooks { hot: Some(1), ..Hooks::default() };
    let report = reclaim(machine, 2, &mut hooks);
    assert_eq!((report.referenced, report.freed), (2, 2));
    assert_eq!(indices(cache.range(..)), [0, 1]);
    assert_eq!(reclaim(machine, 2, &mut hooks).freed, 1);
    assert_eq!(indices(cache.range(..)), [1]);
}

#[test]
fn reclaim_gives_up_on_pages_that_it_cannot_free_and_says_why() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..3);
    let (locked, held, anonymous) = (cache.get(0).unwrap().lock(), cache.get(1), machine.page(0));
    cache.get(2).unwrap().mark_dirty();
    machine.lru.add(&anonymous).unwrap();
    let report = reclaim(machine, 4, &mut Hooks::broken());
    assert_eq!([report.locked, report.held, report.dirty, report.unbacked], [1; 4]);
    assert_eq!((report.freed, report.written, indices(cache.dirty(..))), (0, 0, vec![2]));

    drop((locked, held, anonymous));
    let report = reclaim(machine, 4, &mut Hooks::default());
    assert_eq!((report.freed, report.written, machine.memory.in_use()), (3, 1, 0));
}

#[test]
fn a_page_that_was_written_through_a_mapping_is_unmapped_and_then_written_back() {
    let (machine, cache) = Machine::with_cache(4);
    let page = machine.compound(2, 42);
    cache.insert(8, page.clone()).unwrap();
    machine.lru.add(&page).unwrap();
    let mut hooks = Hooks { mapped: vec![(page, true)], ..Hooks::default() };
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.freed, report.written, machine.memory.in_use()), (4, 4, 0));
    assert_eq!(hooks.disk, [((1, 8), 42)].into());
}

#[test]
fn a_page_that_is_written_during_its_write_back_is_written_again() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    cache.get(0).unwrap().mark_dirty();
    let spy = |hook: &str, page: &Locked| {
        if hook == "write_back" && read(page) == 0 {
            write(page, 1);
            page.mark_dirty();
        }
    };
    let report = reclaim(machine, 1, &mut Hooks::spying(spy));
    assert_eq!((report.dirty, report.written, report.freed), (1, 2, 1));
}

#[test]
fn a_hook_that_panics_loses_no_page_and_no_write() {
    for victim in ["was_accessed", "unmap", "write_back"] {
        let (machine, cache) = Machine::with_cache(8);
        machine.populate(&cache, 0..8);
        cache.get(3).unwrap().mark_dirty();
        let spy = |hook: &str, page: &Locked| assert!(hook != victim || read(page) != 3);
        let mut hooks = Hooks::spying(spy);
        assert_panics(|| reclaim(machine, 8, &mut hooks));
        assert_eq!((machine.memory.in_use(), indices(cache.dirty(..))), (5, vec![3]));
        let report = reclaim(machine, 8, &mut Hooks::default());
        assert_eq!((report.freed, report.written), (5, 1));
    }
}

#[test]
fn a_hook_may_drop_the_cache_or_reclaim() {
    for moment in ["was_accessed", "unmap", "write_back"] {
        let (machine, cache) = Machine::with_cache(40);
        machine.populate(&cache, 0..40);
        dirty_all(&cache);
        let mut cache = Some(cache);
        let spy = |hook: &str, _: &Locked| {
            if let Some(_dropped) = cache.take_if(|_| hook == moment) {
                assert_eq!(reclaim(machine, 2, &mut Hooks::default()).freed, 2);
            }
        };
        reclaim(machine, 40, &mut Hooks::spying(spy));
        machine.assert_all_free();
        assert_eq!(machine.lru.frames(LruList::Active) + machine.lru.frames(LruList::Inactive), 0);
    }
}

#[test]
fn a_page_that_changes_caches_during_a_hook_is_written_to_the_new_one_or_stays_dirty() {
    for (moment, batches, dirties_again) in [
        ("was_accessed", false, true),
        ("unmap", false, true),
        ("unmap", true, true),
        ("write_back", false, true),
        ("write_back", false, false),
        ("write_back", true, false),
    ] {
        let (machine, old) = Machine::with_cache(1);
        let new = machine.cache(2);
        machine.populate(&old, [7]);
        dirty_all(&old);
        let mut old = Some(old);
        let spy = |hook: &str, page: &Locked| {
            if old.take_if(|_| hook == moment).map(drop).is_some() {
                dirties_again.then(|| page.mark_dirty());
                new.insert(40, page.try_clone().unwrap()).unwrap();
            }
        };
        let mut hooks = Hooks { batches, ..Hooks::spying(spy) };
        reclaim(machine, 1, &mut hooks);
        let written = hooks.disk.contains_key(&(2, 40));
        assert!(written || indices(new.dirty(..)) == [40], "the write is lost in {moment}");
        assert!(moment == "write_back" || !hooks.disk.contains_key(&(1, 7)));
    }
}

#[test]
fn a_page_that_changes_caches_while_its_write_is_in_flight_stays_dirty() {
    let (machine, old) = Machine::with_cache(1);
    let (new, mut hooks) = (machine.cache(2), Hooks::later(false));
    machine.populate(&old, [7]);
    dirty_all(&old);
    reclaim(machine, 1, &mut hooks);
    let page = old.get(7).unwrap();
    drop(old);
    new.insert(40, page).unwrap();
    hooks.complete();
    assert_eq!(indices(new.dirty(..)), [40]);
}

#[test]
fn what_is_evicted_is_released_and_the_rest_put_back_before_a_hook_does_io() {
    for (anonymous, batches) in [(false, false), (true, false), (false, true), (true, true)] {
        let (machine, cache) = Machine::with_cache(32);
        let swap = SwapCache::new(machine.rcu, 9);
        machine.populate(&cache, 0..32);
        let last = if anonymous { cache.remove(31) } else { cache.get(31) }.unwrap();
        last.mark_dirty();
        let spy = |hook: &str, _: &Locked| {
            assert!(!["add_to_swap", "write_back"].contains(&hook) || machine.memory.in_use() == 1);
        };
        let mapped = vec![(last, false)];
        let mut hooks = Hooks { swap: Some(&swap), mapped, batches, ..Hooks::spying(spy) };
        let report = reclaim(machine, 32, &mut hooks);
        assert_eq!((report.freed, report.written), (32, 1));
    }
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..4);
    cache.get(0).unwrap().mark_dirty();
    let another_cpu = |hook: &str, _: &Locked| {
        assert!(hook != "write_back" || reclaim(machine, 4, &mut Hooks::default()).freed == 3);
    };
    assert_eq!(reclaim(machine, 4, &mut Hooks::spying(another_cpu)).freed, 1);
}

#[test]
fn hooks_that_do_not_ask_for_batches_get_one_page_at_a_time_in_order() {
    let (machine, cache) = Machine::with_cache(3);
    machine.populate(&cache, 0..3);
    cache.get(1).unwrap().mark_dirty();
    let mut calls = Vec::new();
    let spy = |hook: &str, page: &Locked| {
        let locked = cache.range(..).filter(|entry| entry.as_ref().unwrap().1.is_locked());
        assert_eq!(locked.count(), 1);
        calls.push(format!("{}{}", &hook[..2], read(page)));
    };
    reclaim(machine, 3, &mut Hooks::spying(spy));
    assert_eq!(calls, ["wa0", "un0", "wa1", "un1", "wr1", "wa2", "un2"]);
}

#[test]
fn a_batch_is_unmapped_and_then_flushed_once_before_it_is_freed() {
    let machine = Machine::new(64);
    let caches = [1, 2].map(|id| machine.cache(id));
    let mut mapped = Vec::new();
    for index in 0..64 {
        let cache = &caches[index / 5 % 2];
        machine.populate(cache, [index]);
        mapped.push((cache.get(index).unwrap(), index % 8 == 0));
    }
    machine.lru.drain();
    let mut hooks = Hooks { mapped, batches: true, ..Hooks::default() };
    let report = reclaim(machine, 64, &mut hooks);
    assert_eq!((report.freed, report.written, hooks.flushes), (64, 8, 2));
    drop((hooks, caches));
    machine.assert_all_free();
}

#[test]
fn an_anonymous_page_goes_out_to_swap_and_comes_back() {
    let machine = Machine::new(1);
    let (swap, page) = (SwapCache::new(machine.rcu, 9), machine.memory.alloc());
    write(&page, 33);
    machine.lru.add(&page).unwrap();
    let mut hooks = Hooks { swap: Some(&swap), mapped: vec![(page, false)], ..Hooks::default() };
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.written, report.freed, swap.frames()), (1, 1, 0));

    let swap_in = |page: &Locked| {
        let at = page.location().filter(|at| at.swap).ok_or("not in swap")?;
        write(page, hooks.disk[&(at.cache, at.index)] + 1);
        Ok::<(), &str>(())
    };
    assert_eq!(read(&swap.get_or_fill(33, || Ok(machine.page(0)), swap_in).unwrap()), 34);
}

#[test]
fn a_swap_slot_takes_one_page_and_a_page_one_slot() {
    let machine = Machine::new(2);
    let swap = SwapCache::new(machine.rcu, 9);
    let [page, other] = [(); 2].map(|()| machine.memory.alloc().lock());
    assert_eq!(swap.add(5, &page), Ok(()));
    assert_eq!(swap.add(6, &page), Err(CacheError::Owned));
    assert_eq!(swap.add(5, &other), Err(CacheError::Occupied));
    assert!(other.ref_count() == 1 && !other.is_dirty() && !other.is_uptodate());
    // A fault before the write-out finds the page itself.
    assert_eq!(swap.get_or_fill(5, || Err(()), |_| Err(())), Ok(page.unlock()));
    assert_eq!(swap.evict(5), Err(CacheError::Dirty));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Get-or-fill.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Barrier;
use std::thread;

use smp_mm::page_cache::{CacheError, FillError};

use crate::fixture::{assert_panics, indices, read, wait_until, write, Locked, Machine};
use crate::support::assert_unmasked;

type Filled = Result<(), &'static str>;

fn with(value: u64) -> impl FnOnce(&Locked) -> Filled {
    move |page| {
        assert_unmasked("a fill");
        assert!(!page.is_uptodate());
        write(page, value);
        Ok(())
    }
}

#[test]
fn racing_fills_get_one_page_and_free_the_others() {
    const CPUS: usize = 6;
    let (machine, cache) = Machine::with_cache(CPUS);
    let (all_have_missed, fills) = (Barrier::new(CPUS), AtomicUsize::new(0));
    let allocate = || {
        all_have_missed.wait();
        Ok(machine.memory.alloc())
    };
    let fill = |page: &Locked| with(7 + fills.fetch_add(1, Relaxed) as u64)(page);
    let pages = thread::scope(|scope| {
        let cpus = [(); CPUS].map(|()| scope.spawn(|| cache.get_or_fill(3, allocate, fill)));
        cpus.map(|cpu| cpu.join().unwrap().unwrap())
    });
    assert!(pages.iter().all(|page| *page == pages[0] && page.is_uptodate() && read(page) == 7));
    assert_eq!((fills.into_inner(), machine.memory.in_use()), (1, 1));
}

#[test]
fn a_failed_fill_wakes_a_waiter_who_fills_for_itself() {
    let (machine, cache) = Machine::with_cache(2);
    let allocate = || Ok(machine.memory.alloc());
    thread::scope(|scope| {
        let mut waiter = None;
        let failed = cache.get_or_fill(0, allocate, |page| {
            waiter = Some(scope.spawn(|| cache.get_or_fill(0, allocate, with(2))));
            wait_until(|| page.ref_count() == 3);
            Err("I/O error")
        });
        assert_eq!(failed, Err(FillError::Hook("I/O error")));
        assert_eq!(read(&waiter.unwrap().join().unwrap().unwrap()), 2);
    });
    assert_eq!(machine.memory.in_use(), 1);
}

#[test]
fn a_closure_that_fails_or_panics_leaves_nothing_behind() {
    let (machine, cache) = Machine::with_cache(1);
    let allocate = || Ok(machine.memory.alloc());
    assert_eq!(cache.get_or_fill(0, || Err("full"), with(1)), Err(FillError::Hook("full")));
    assert_eq!(cache.get_or_fill(0, allocate, |_| Err("bad")), Err(FillError::Hook("bad")));
    assert_panics(|| cache.get_or_fill(0, || panic!("in allocate"), with(1)));
    assert_panics(|| {
        cache.get_or_fill(0, allocate, |page| {
            machine.lru.add(page).unwrap();
            panic!("in fill")
        })
    });
    assert_eq!((cache.frames(), machine.memory.in_use()), (0, 0));
}

#[test]
fn a_hit_runs_neither_closure() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [8]);
    assert_eq!(cache.get_or_fill(8, || Err(()), |_| Err(())).map(|page| read(&page)), Ok(8));
}

#[test]
fn a_placeholder_is_filled_where_it_is() {
    let (machine, cache) = Machine::with_cache(1);
    cache.insert(0, machine.memory.alloc()).unwrap();
    let page = cache.get_or_fill(0, || Err("no page is needed"), with(4)).unwrap();
    assert!(page.is_uptodate() && read(&page) == 4);
}

#[test]
fn a_recycled_page_is_filled_again() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [1]);
    let page = cache.get_or_fill(2, || Ok(cache.evict(1).unwrap()), with(2)).unwrap();
    assert_eq!(read(&page), 2, "the new index has the old one's data");
    page.mark_dirty();
    page.mark_accessed();
    drop(page);
    let page = cache.get_or_fill(3, || Ok(cache.remove(2).unwrap()), with(3)).unwrap();
    assert_eq!((read(&page), page.is_dirty(), indices(cache.dirty(..))), (3, false, vec![]));
    assert!(!page.is_referenced());
}

#[test]
fn a_cached_page_is_refused_as_a_new_one_and_keeps_its_flags() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [1]);
    let page = cache.get(1).unwrap();
    page.mark_dirty();
    let refused = cache.get_or_fill(2, || Ok(page.clone()), with(2));
    assert_eq!(refused, Err(FillError::Cache(CacheError::Owned)));
    assert!(page.is_uptodate() && page.is_dirty() && !page.is_locked());
}

#[test]
fn a_fill_may_use_its_own_cache() {
    let (machine, cache) = Machine::with_cache(2);
    let allocate = || Ok(machine.memory.alloc());
    let read_ahead = |page: &Locked| {
        let again = cache.try_get_or_fill(0, allocate, with(9));
        assert_eq!(again, Err(FillError::Cache(CacheError::Locked)));
        cache.get_or_fill(1, allocate, with(1)).unwrap();
        with(5)(page)
    };
    assert_eq!(read(&cache.get_or_fill(0, allocate, read_ahead).unwrap()), 5);
    assert_eq!(indices(cache.range(..)), [0, 1]);
}

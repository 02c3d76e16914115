// SPDX-License-Identifier: MIT OR Apache-2.0

//! Writes that complete later, and `fsync`.

use std::thread;

use smp_mm::page_cache::CacheError;
use smp_mm::Platform;

use crate::fixture::{assert_panics, dirty_all, indices, wait_until, Cache, Locked, Machine};
use crate::hooks::{reclaim, Hooks, Write};
use crate::support::Checked;

fn fsync(cache: &Cache) -> Result<(), CacheError> {
    cache.fsync(.., |_| (), |write| write.finish(true))
}

/// A cache with one page, and reclaim's write of it.
fn one_in_flight() -> (Machine, Cache, Write) {
    let (machine, cache) = Machine::with_cache(9);
    let mut hooks = Hooks::later(false);
    machine.populate(&cache, [0]);
    dirty_all(&cache);
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.writing, report.exhausted()), (1, false));
    (machine, cache, hooks.in_flight.unwrap().remove(0))
}

#[test]
fn reclaim_starts_few_writes_and_takes_clean_pages_meanwhile() {
    for batches in [false, true] {
        let (machine, cache) = Machine::with_cache(1000);
        let mut hooks = Hooks::later(batches);
        machine.populate(&cache, 0..992);
        dirty_all(&cache);
        machine.populate(&cache, 992..1000);
        assert_eq!((reclaim(machine, 4, &mut hooks).freed, hooks.writes), (4, 8));
        assert_eq!((reclaim(machine, 4, &mut hooks).freed, hooks.writes), (4, 16));
        let report = reclaim(machine, 4, &mut hooks);
        assert_eq!((report.scanned, report.freed, report.exhausted()), (8, 0, false));

        assert_eq!(hooks.complete(), 24);
        assert_eq!(reclaim(machine, 24, &mut hooks).freed, 24);
        assert_eq!(indices(cache.range(..)), Vec::from_iter(24..992));
    }
}

#[test]
fn in_batches_clean_pages_go_before_any_write_is_waited_for() {
    let (machine, cache) = Machine::with_cache(100);
    machine.populate(&cache, 0..96);
    dirty_all(&cache);
    machine.populate(&cache, 96..100);
    let spy = |hook: &str, _: &_| assert!(hook != "write_back" || machine.memory.in_use() == 96);
    let report = reclaim(machine, 4, &mut Hooks { batches: true, ..Hooks::spying(spy) });
    assert_eq!((report.freed, report.written), (4, 8));
}

#[test]
fn a_written_page_is_the_next_to_go_and_an_interrupt_may_say_so() {
    let (machine, cache, write) = one_in_flight();
    machine.populate(&cache, 1..9);
    machine.lru.drain();
    let interrupt = Checked::enter();
    write.finish(true);
    drop(interrupt);
    assert_eq!(reclaim(machine, 1, &mut Hooks::default()).scanned, 1);
    assert_eq!(indices(cache.range(..)), Vec::from_iter(1..9));
}

#[test]
fn a_page_in_flight_is_not_evicted_and_truncation_and_fsync_wait_for_it() {
    let truncate: fn(&Cache) -> bool = |cache| cache.truncate(..) == Ok(1);
    for waiter in [truncate, |cache| fsync(cache).is_ok()] {
        let (machine, cache, write) = one_in_flight();
        assert_eq!(cache.evict(0), Err(CacheError::Locked));
        assert_eq!(cache.try_truncate(..), Err(CacheError::Locked));
        assert_eq!(cache.try_fsync(.., |_| (), drop), Err(CacheError::Locked));
        assert!(!reclaim(machine, 1, &mut Hooks::default()).exhausted());
        thread::scope(|scope| {
            let waiter = scope.spawn(|| waiter(&cache));
            wait_until(|| write.page().ref_count() == 3);
            assert!(!waiter.is_finished());
            write.finish(true);
            assert!(waiter.join().unwrap());
        });
    }
}

#[test]
fn a_failed_or_dropped_write_leaves_the_page_dirty_and_the_next_fsync_reports_it() {
    for end in [|write: Write| write.finish(false), drop] {
        let (machine, cache, write) = one_in_flight();
        end(write);
        assert_eq!((indices(cache.dirty(..)), machine.lru.set_aside().failed), (vec![0], 1));
        assert_eq!((fsync(&cache), cache.dirty(..).count()), (Err(CacheError::Io), 0));
        assert_eq!(fsync(&cache), Ok(()));
    }
}

#[test]
fn every_fsync_that_is_under_way_reports_a_failure() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, 0..2);
    dirty_all(&cache);
    let outer = cache.fsync(
        ..,
        |_| (),
        |write| {
            let fails = write.location().index == 0;
            write.finish(!fails);
            if fails {
                assert_eq!(cache.fsync(5.., |_| (), drop), Err(CacheError::Io));
            }
        },
    );
    assert_eq!((outer, indices(cache.dirty(..))), (Err(CacheError::Io), vec![0]));
}

#[test]
fn fsync_protects_each_page_and_starts_every_write_before_it_waits() {
    let (machine, cache) = Machine::with_cache(40);
    machine.populate(&cache, 0..40);
    dirty_all(&cache);
    let (sender, disk) = std::sync::mpsc::channel();
    let protect = |page: &Locked| assert!(page.is_dirty());
    thread::scope(|scope| {
        let sync =
            scope.spawn(|| cache.fsync(5..35, protect, move |write| sender.send(write).unwrap()));
        let writes = Vec::from_iter(disk.iter().take(30));
        // Reclaim meets the pages, and knows that they are worth waiting for.
        assert_eq!(reclaim(machine, 40, &mut Hooks::default()).freed, 10);
        assert!(!reclaim(machine, 1, &mut Hooks::default()).exhausted() && !sync.is_finished());
        writes.into_iter().for_each(|write| write.finish(true));
        assert_eq!(sync.join().unwrap(), Ok(()));
    });
    assert_eq!(reclaim(machine, 40, &mut Hooks::broken()).freed, 30);
}

#[test]
fn fsync_ends_while_a_writer_goes_on() {
    let (machine, cache) = Machine::with_cache(60);
    machine.populate(&cache, 0..30);
    dirty_all(&cache);
    let append = |write: Write| {
        let index = write.location().index;
        machine.populate(&cache, [index + 30]);
        [index, index + 30].into_iter().for_each(|index| cache.get(index).unwrap().mark_dirty());
        write.finish(true);
    };
    assert_eq!((cache.fsync(.., |_| (), append), cache.frames()), (Ok(()), 60));
}

#[test]
fn a_panic_in_fsync_or_a_bad_range_loses_nothing() {
    let (machine, cache) = Machine::with_cache(1);
    assert_eq!(fsync(&cache), Ok(()));
    machine.populate(&cache, [0]);
    dirty_all(&cache);
    let reversed = (std::ops::Bound::Included(2), std::ops::Bound::Excluded(1));
    assert_eq!(cache.fsync(reversed, |_| (), drop), Err(CacheError::InvalidRange));
    assert_panics(|| cache.fsync(.., |_| panic!("in protect"), drop));
    assert_panics(|| cache.fsync(.., |_| (), |_| panic!("in write")));
    assert_eq!(indices(cache.dirty(..)), [0]);
    assert!(reclaim(machine, 1, &mut Hooks::broken()).exhausted());
}

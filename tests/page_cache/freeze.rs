// SPDX-License-Identifier: MIT OR Apache-2.0

//! Eviction and migration.

use smp_mm::lru::LruList;
use smp_mm::page_cache::CacheError;

use crate::fixture::{assert_panics, copy, indices, read, write, Machine};
use crate::support::assert_unmasked;

#[test]
fn eviction_says_why_it_refuses_and_leaves_the_page_usable() {
    let (machine, cache) = Machine::with_cache(1);
    assert_eq!(cache.evict(0), Err(CacheError::Absent));
    machine.populate(&cache, [0]);
    let page = cache.get(0).unwrap().lock();
    assert_eq!(cache.evict(0), Err(CacheError::Locked));
    let page = page.unlock();
    assert_eq!(cache.evict(0), Err(CacheError::Held));
    page.mark_dirty();
    drop(page);
    assert_eq!(cache.evict(0), Err(CacheError::Dirty));
    assert!(cache.get(0).unwrap().lock().clear_dirty());

    let page = cache.evict(0).unwrap();
    assert_eq!((page.ref_count(), page.location(), cache.frames()), (1, None, 0));
    assert_eq!(page.lock().evict(), Err(CacheError::Absent));
}

#[test]
fn migration_moves_the_data_the_flags_and_the_list() {
    let (machine, cache) = Machine::with_cache(8);
    cache.insert(4, machine.compound(2, 77)).unwrap();
    let (mut old, new) = (cache.get(4).unwrap().lock(), machine.memory.try_alloc(2).unwrap());
    machine.lru.add_to(&old, LruList::Active).unwrap();
    old.mark_dirty();
    old.mark_accessed();
    let moved = old.migrate(&new, |from, to| {
        assert_unmasked("a copy");
        assert_eq!(cache.get(5).as_ref(), Ok(from));
        copy(from, to);
    });
    assert_eq!(moved, Ok(()));
    assert!((4..8).all(|index| cache.get(index).as_ref() == Ok(&new)));
    assert!(new.is_uptodate() && new.is_dirty() && new.is_referenced() && !old.is_dirty());
    assert_eq!((read(&new), indices(cache.dirty(..))), (77, vec![4]));
    assert_eq!((new.ref_count(), new.lru_list()), (2, Some(LruList::Active)));
    assert_eq!((old.ref_count(), old.lru_list(), old.location()), (1, None, None));
}

#[test]
fn a_migration_leaves_its_target_with_only_the_sources_state() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, [1]);
    let target = cache.get(1).unwrap();
    target.mark_dirty();
    target.mark_accessed();
    target.set_unevictable(true);
    cache.remove(1).unwrap();
    cache.insert(0, machine.memory.alloc()).unwrap();
    assert_eq!(cache.get(0).unwrap().lock().migrate(&target, copy), Ok(()));
    assert!(!target.is_dirty() && !target.is_uptodate() && !target.is_referenced());
    assert_eq!((cache.dirty(..).count(), machine.lru.set_aside().unevictable), (0, 0));
}

#[test]
fn a_migration_that_cannot_work_copies_nothing() {
    let (machine, cache) = Machine::with_cache(8);
    machine.populate(&cache, 0..2);
    let mut page = cache.get(0).unwrap().lock();
    let never = |_: &_, _: &_| panic!("it copied");
    assert_eq!(page.migrate(&cache.get(1).unwrap(), never), Err(CacheError::Owned));
    assert_eq!(page.migrate(&cache.get(0).unwrap(), never), Err(CacheError::Owned));
    assert_eq!(page.migrate(&machine.compound(1, 0), never), Err(CacheError::OrderMismatch));
    let _holder = cache.get(0).unwrap();
    assert_eq!(page.migrate(&machine.page(0), never), Err(CacheError::Held));
    assert_eq!(machine.page(0).lock().migrate(&machine.page(0), never), Err(CacheError::Absent));
}

#[test]
fn whatever_happens_during_the_copy_the_old_page_stays() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, [0]);
    let (mut old, new) = (cache.get(0).unwrap().lock(), machine.memory.alloc());
    // It is dirty already, so that flag alone cannot show the write.
    old.mark_dirty();
    let written = old.migrate(&new, |from, to| {
        copy(from, to);
        write(from, 5);
        from.mark_dirty();
    });
    assert_eq!(written, Err(CacheError::Dirty));
    let mut holder = None;
    assert_eq!(old.migrate(&new, |_, _| holder = cache.get(0).ok()), Err(CacheError::Held));
    drop(holder);
    assert_panics(|| old.migrate(&new, |_, _| panic!("in copy")));
    let taken = old.migrate(&new, |_, to| cache.insert(1, to.clone()).unwrap());
    assert_eq!(taken, Err(CacheError::Owned));

    assert_eq!(cache.get(0).as_ref(), Ok(&*old));
    assert_eq!((read(&old), old.ref_count(), new.ref_count()), (5, 2, 2));
    assert_eq!(indices(cache.dirty(..)), [0]);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Eviction and migration against readers, writers and reclaim.

use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use smp_mm::lru::{Lru, LruList};
use smp_mm::page_cache::CacheError;

use super::World;
use crate::kernel::{Handle, LoomKernel};
use crate::support::{bounded_model, race};

/// Evicts the page at 0, and uses its frame as the only holder may.
fn evict(world: &World) -> Result<u32, CacheError> {
    world.cache.evict(0).map(|page| world.frame(&page).set(0)).map(|()| 0)
}

/// Migrates the page at 0 to frame 3, and uses the old frame as the only holder may.
fn migrate<T>(world: &World<T>) -> u32 {
    let (mut old, new) = (world.cache.get(0).unwrap().lock(), world.table.claim(3, 0).unwrap());
    let moved = old.migrate(&new, |from, to| world.copy(from, to));
    moved.map_or(0, |()| {
        world.frame(&old).set(0);
        1
    })
}

#[test]
fn of_a_lookup_and_an_eviction_one_wins() {
    let outcomes = bounded_model(3, || {
        let [found, evicted] = race(&World::with(&[0, 1]), [|world| Ok(world.read(0)), evict]);
        assert!(matches!(evicted, Ok(_) | Err(CacheError::Held)));
        (found.unwrap(), evicted.is_ok())
    });
    assert_eq!(outcomes, [(0, true), (1, false), (1, true)]);
}

#[test]
fn a_lookup_keeps_its_page_through_a_truncation_or_finds_none() {
    let outcomes = bounded_model(3, || {
        let (world, truncate) =
            (World::<()>::with(&[0, 1]), |it: &World| it.cache.truncate(..1).unwrap() as u32);
        let outcome = race(&world, [|world| world.read(0), truncate]);
        assert_eq!(world.released(), [0]);
        outcome
    });
    assert_eq!(outcomes, [[0, 1], [1, 1]]);
}

#[test]
fn eviction_never_takes_a_page_that_a_holder_has_dirtied() {
    let outcomes = bounded_model(3, || {
        let world = World::with(&[0, 1]);
        let write = |world: &World| {
            let page = world.cache.get(0)?;
            world.frame(&page).set(5);
            page.mark_dirty();
            Ok(5)
        };
        let [written, evicted] = race(&world, [write, evict]);
        assert_eq!(world.read(0), written.unwrap_or(0), "the write is lost");
        format!("{evicted:?}")
    });
    assert_eq!(outcomes, ["Err(Dirty)", "Err(Held)", "Ok(0)"]);
}

#[test]
fn a_lookup_finds_the_data_throughout_a_migration() {
    let outcomes =
        bounded_model(3, || race(&World::<()>::with(&[0]), [|world| world.read(0), migrate]));
    assert_eq!(outcomes, [[1, 0], [1, 1]]);
}

#[test]
fn a_holder_of_the_new_frame_sees_the_copy_once_it_is_up_to_date() {
    let seen = bounded_model(3, || {
        let peek = |world: &World| {
            let page = world.table.get(3).ok().filter(Handle::is_uptodate);
            page.map_or(0, |page| world.frame(&page).get())
        };
        race(&World::with(&[0]), [peek, migrate])[0]
    });
    assert_eq!(seen, [0, 1]);
}

/// A copy may race with a write, so here each frame is a relaxed atomic.
type Racy = World<[AtomicU32; 4]>;

/// Whether a migration worked, when it raced a holder who writes and marks the page dirty, or else
/// up to date.
fn migration_against_a_write<const DIRTY: bool>() -> Vec<bool> {
    bounded_model(3, || {
        let world = Racy::with(&[0]);
        let write = |world: &Racy| {
            let page = world.cache.get(0).unwrap();
            world.extra[page.pfn()].store(5, Relaxed);
            if DIRTY {
                page.mark_dirty()
            } else {
                page.mark_uptodate()
            }
            true
        };
        let migrate = |world: &Racy| {
            let copy = |_: &_, _: &_| world.extra[3].store(world.extra[0].load(Relaxed), Relaxed);
            let mut old = world.cache.get(0).unwrap().lock();
            old.migrate(&world.table.claim(3, 0).unwrap(), copy).is_ok()
        };
        let [_, moved] = race(&world, [write, migrate]);
        let page = world.cache.get(0).unwrap();
        assert_eq!(world.extra[page.pfn()].load(Relaxed), 5, "the write is lost");
        assert_eq!(world.cache.dirty(..=0).count(), usize::from(DIRTY));
        moved
    })
}

#[test]
fn a_migration_never_loses_a_write() {
    assert_eq!(migration_against_a_write::<true>(), [false, true]);
    assert_eq!(migration_against_a_write::<false>(), [false, true]);
}

#[test]
fn a_migrated_page_is_on_the_lru_whenever_reclaim_isolates() {
    type Listed = World<Box<Lru<LoomKernel>>>;
    let moved = bounded_model(3, || {
        let world = Listed::with(&[0]);
        world.extra.add(&world.cache.get(0).unwrap()).unwrap();
        world.extra.drain();
        let isolate = |world: &Listed| world.extra.isolate(LruList::Inactive, 1).len() as u32;
        let [_, moved] = race(&world, [isolate, migrate]);
        assert_eq!(world.cache.get(0).unwrap().lru_list(), Some(LruList::Inactive));
        // The LRU does not outlast the cache.
        world.cache.remove(0).unwrap();
        moved
    });
    assert_eq!(moved, [0, 1]);
}

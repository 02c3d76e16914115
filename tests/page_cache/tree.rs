// SPDX-License-Identifier: MIT OR Apache-2.0

//! Inserting, finding and removing, and what the tree costs.

use std::ops::Bound::{Excluded, Included, Unbounded};

use smp_mm::page_cache::CacheError;

use crate::fixture::{indices, read, Cache, Machine};

#[test]
fn an_empty_cache_allocates_nothing() {
    let (machine, cache) = Machine::with_cache(1);
    assert_eq!(cache.get(0), Err(CacheError::Absent));
    assert_eq!(cache.remove(0), Err(CacheError::Absent));
    assert_eq!(cache.truncate(..), Ok(0));
    assert!(cache.is_empty() && cache.range(..).chain(cache.dirty(..)).next().is_none());
    drop(cache);
    assert_eq!(machine.heap.calls(), 0);
    assert!(size_of::<Cache>() <= 32);
}

#[test]
fn a_dense_file_costs_under_nine_bytes_a_page() {
    const PAGES: usize = 1 << 16;
    let (machine, cache) = Machine::with_cache(PAGES);
    machine.populate(&cache, 0..PAGES);
    assert!(machine.heap.bytes() < 9 * PAGES, "{} bytes", machine.heap.bytes());
    assert_eq!(cache.frames(), PAGES);
}

#[test]
fn the_tree_gives_back_the_levels_that_it_no_longer_needs() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, [3]);
    let low = machine.heap.bytes();
    for far in (6..usize::BITS).flat_map(|bit| [1 << bit, usize::MAX >> (bit - 6)]) {
        machine.populate(&cache, [far]);
        assert_eq!(indices(cache.range(..)), [3, far]);
        assert_eq!(read(&cache.remove(far).unwrap()), far as u64);
        machine.rcu.synchronize();
        assert_eq!((machine.heap.bytes(), read(&cache.get(3).unwrap())), (low, 3));
    }
}

#[test]
fn a_compound_page_is_found_by_each_index_that_it_covers_and_no_other() {
    let (machine, cache) = Machine::with_cache(1 << 13);
    for order in [1, 5, 6, 7, 12, 13] {
        let size = 1_usize << order;
        for first in [0, size, size.wrapping_neg()] {
            let (page, last) = (machine.compound(order, 0), first + (size - 1));
            cache.insert(first, page.clone()).unwrap();
            assert!((first..=last).all(|index| cache.get(index).as_ref() == Ok(&page)));
            assert_eq!(cache.get(first.wrapping_sub(1)), Err(CacheError::Absent));
            assert_eq!(cache.get(last.wrapping_add(1)), Err(CacheError::Absent));
            assert_eq!(indices(cache.range(last..)), [first]);
            assert_eq!(cache.truncate(first + 1..), Ok(0), "it sticks out");
            assert_eq!(cache.truncate(first..=last), Ok(size));
        }
    }
}

#[test]
fn a_refused_insert_returns_the_page_as_it_was() {
    let (machine, cache) = Machine::with_cache(16);
    let other = machine.cache(2);
    machine.populate(&cache, [5]);
    machine.populate(&other, [9]);
    let bytes = machine.heap.bytes();
    for (index, page, error) in [
        (5, machine.page(0), CacheError::Occupied),
        (4, machine.compound(1, 0), CacheError::Occupied),
        (7, machine.compound(1, 0), CacheError::Misaligned),
        (usize::MAX, machine.compound(1, 0), CacheError::Misaligned),
        (6, cache.get(5).unwrap(), CacheError::Owned),
        (1 << 20, other.get(9).unwrap(), CacheError::Owned),
    ] {
        let before = (page.pfn(), page.ref_count(), page.location());
        let refused = cache.insert(index, page).unwrap_err();
        let page = refused.page;
        assert_eq!(refused.error, error);
        assert_eq!((page.pfn(), page.ref_count(), page.location()), before);
        assert_eq!((indices(cache.range(..)), machine.heap.bytes()), (vec![5], bytes));
    }
}

#[test]
fn a_reversed_or_overflowing_range_is_an_error() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, [4, usize::MAX]);
    for range in [(Included(5), Excluded(4)), (Excluded(usize::MAX), Unbounded)] {
        assert_eq!(cache.truncate(range), Err(CacheError::InvalidRange));
        assert!(cache.range(range).eq([Err(CacheError::InvalidRange)]));
        assert!(cache.dirty(range).eq([Err(CacheError::InvalidRange)]));
    }
    assert_eq!((cache.truncate(4..4), cache.truncate(..0)), (Ok(0), Ok(0)));
    assert_eq!(indices(cache.range(..)), [4, usize::MAX]);
}

#[test]
fn a_range_meets_each_page_that_stays_while_the_tree_changes() {
    let (machine, cache) = Machine::with_cache(101);
    let staying = Vec::from_iter((0..100).map(|n| n * 7));
    machine.populate(&cache, staying.iter().copied());
    let change_height = |_: &_| {
        if cache.remove(1 << 30).is_err() {
            machine.populate(&cache, [1 << 30]);
        }
    };
    let met = cache.range(..1000).inspect(change_height).map(|entry| entry.unwrap().0);
    assert_eq!(Vec::from_iter(met), staying);
}

#[test]
fn a_page_that_is_truncated_while_held_is_freed_at_the_last_put() {
    let (machine, cache) = Machine::with_cache(3);
    machine.populate(&cache, 0..3);
    let (first, second) = (cache.get(1).unwrap(), cache.get(1).unwrap());
    assert_eq!(cache.truncate(..), Ok(3));
    drop(first);
    assert_eq!((machine.memory.in_use(), read(&second), second.location()), (1, 1, None));
    drop((second, cache));
    machine.assert_all_free();
}

#[test]
fn the_try_calls_stop_at_a_locked_page() {
    let (machine, cache) = Machine::with_cache(3);
    machine.populate(&cache, 0..3);
    let _locked = cache.get(1).unwrap().lock();
    assert_eq!(cache.try_remove(1), Err(CacheError::Locked));
    assert_eq!(cache.try_truncate(..), Err(CacheError::Locked));
    assert_eq!(indices(cache.range(..)), [1, 2]);
    assert_eq!(cache.try_remove(2).map(|page| read(&page)), Ok(2));
}

#[test]
fn a_cache_holds_only_its_own_pages_at_their_own_indices() {
    let (machine, cache) = Machine::with_cache(3);
    let other = machine.cache(2);
    machine.populate(&other, [4]);
    cache.insert(4, machine.compound(0, 0)).unwrap();
    let page = cache.get(4).unwrap().lock();
    // The pages follow a cache that moves.
    let cache = Box::new(cache);
    assert!(cache.holds(4, &page) && !cache.holds(5, &page) && !other.holds(4, &page));
    assert_eq!(page.remove_from_cache(), Ok(()));
    assert_eq!(page.remove_from_cache(), Err(CacheError::Absent));
    assert!(!cache.holds(4, &page) && cache.is_empty() && !other.is_empty());
}

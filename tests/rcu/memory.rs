// SPDX-License-Identifier: MIT OR Apache-2.0

//! A heap at its limit, and what `try_` calls leave waiting.

use std::thread;

use smp_mm::page_cache::{CacheError, FillError, PageCache};

use crate::fixture::{barriers, on_cpu, wait_until, Domain, Region, PAGE};
use crate::support::Memory;

#[test]
fn an_insert_at_the_heaps_limit_gets_the_nodes_that_a_truncate_left() {
    for domain in Domain::each() {
        let memory = Memory::new(8);
        let cache = domain.sparse_cache(memory, 8);
        domain.heap.limit_to(domain.heap.bytes());
        for _ in 0..3 {
            assert_eq!(cache.truncate(..), Ok(8));
            (0..8).for_each(|n| cache.insert(n * 64, memory.alloc()).unwrap());
        }
    }
}

#[test]
fn a_new_cache_or_space_gets_what_another_left() {
    for domain in Domain::each() {
        let memory = Memory::new(24);
        let old = domain.sparse_cache(memory, 24);
        domain.heap.limit_to(domain.heap.bytes());
        old.truncate(..).unwrap();
        drop(domain.sparse_cache(memory, 1));

        (0..24).for_each(|n| old.insert(n * 64, memory.alloc()).unwrap());
        old.truncate(..).unwrap();
        assert_eq!(domain.space(20).read().len(), 20);
    }
}

#[test]
fn a_map_at_the_heaps_limit_gets_the_vmas_that_an_unmap_left() {
    for domain in Domain::each() {
        let space = domain.space(20);
        domain.heap.limit_to(domain.heap.bytes());
        space.write().unmap(0, 20 * PAGE, |_, _| ()).unwrap();
        (0..20).for_each(|n| space.write().map(n * PAGE, PAGE, Region).unwrap());
    }
}

#[test]
fn a_try_call_gets_them_too_if_that_needs_no_barrier() {
    for domain in [Domain::symmetric(), Domain::asymmetric()] {
        let memory = Memory::new(2);
        let cache = domain.sparse_cache(memory, 2);
        domain.heap.limit_to(domain.heap.bytes());
        cache.try_truncate(..).unwrap();
        cache.try_get_or_fill(64, || Ok(memory.alloc()), |_| Ok::<_, ()>(())).unwrap();
    }
}

#[test]
fn a_failed_allocation_waits_for_no_reader_and_repeats_no_barrier() {
    for domain in Domain::each() {
        let memory = Memory::new(2);
        let cache = domain.sparse_cache(memory, 2);
        domain.heap.limit_to(domain.heap.bytes());
        let insert = || cache.insert(64, memory.alloc()).map_err(|refused| refused.error);
        let section = domain.rcu.read();
        on_cpu(1, || {
            cache.truncate(..).unwrap();
            let fail = |_| assert_eq!(insert(), Err(CacheError::NoMemory));
            assert!(barriers(|| (0..10).for_each(fail)) <= 1);
        });
        drop(section);
        assert_eq!(insert(), Ok(()));
    }
}

#[test]
fn the_next_allocation_waits_in_the_place_of_a_try_call() {
    for domain in Domain::each() {
        let memory = Memory::new(1100);
        let cache = domain.sparse_cache(memory, 1100);
        let full = domain.heap.bytes();
        thread::scope(|scope| {
            let section = domain.rcu.read();
            assert_eq!(on_cpu(1, || cache.try_truncate(..)), Ok(1100));
            let writer = scope.spawn(|| on_cpu(1, || cache.insert(64, memory.alloc()).unwrap()));
            (0..100).for_each(|_| thread::yield_now());
            assert!(!writer.is_finished() && domain.heap.bytes() == full);
            drop(section);
            wait_until(|| writer.is_finished());
        });
        assert!(domain.heap.bytes() < full / 100);
    }
}

#[test]
fn try_calls_alone_leave_at_most_16384_waiting() {
    let (domain, memory) = (Domain::watched(), Memory::new(1));
    let cache = PageCache::new(domain.rcu, 0);
    let fill = || cache.try_get_or_fill(64, || Ok(memory.alloc()), |_| Ok::<_, ()>(())).map(drop);
    let rounds = (0..20_000).take_while(|_| fill().is_ok() && cache.try_remove(64).is_ok()).count();
    // Each round leaves a leaf and a root.
    assert_eq!((rounds, fill()), (16_384 / 2, Err(FillError::Cache(CacheError::NoMemory))));
    domain.rcu.synchronize();
    assert_eq!(fill(), Ok(()));
}

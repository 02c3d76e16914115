// SPDX-License-Identifier: MIT OR Apache-2.0

//! Who pays for the barrier on all CPUs. The platform refuses one inside a section.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use smp_mm::lru::Lru;
use smp_mm::page::LockedPage;
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};

use crate::fixture::{barriers, defer, on_cpu, Domain, Region, IN_BARRIER, PAGE, SHARED};
use crate::support::{for_seeds, keep, Memory, TestKernel};

#[test]
fn a_barrier_is_run_only_once_another_cpu_reads_with_a_plain_store() {
    let domain = Domain::asymmetric();
    let work = || {
        drop(domain.rcu.read());
        domain.defer(1024);
        domain.rcu.synchronize();
    };
    assert_eq!(barriers(work), 0);
    for cpu in [SHARED, 64, 233, usize::MAX] {
        on_cpu(cpu, || drop(domain.rcu.read()));
        assert!(barriers(work) == 0 && domain.rcu.try_synchronize());
    }
    on_cpu(1, || drop(domain.rcu.read()));
    assert_eq!(barriers(work), 1024 / 512 + 1);
    assert_eq!(domain.waiting.count(), 0);
}

#[test]
fn a_symmetric_domain_never_runs_one() {
    let domain = Domain::symmetric();
    on_cpu(1, || drop(domain.rcu.read()));
    assert_eq!(barriers(|| domain.defer(2000)) + barriers(|| domain.rcu.synchronize()), 0);
}

#[test]
fn try_synchronize_fails_where_it_would_need_one() {
    let domain = Domain::watched();
    domain.defer(1);
    assert_eq!(barriers(|| assert!(!domain.rcu.try_synchronize())), 0);
    assert_eq!(domain.waiting.count(), 1);
}

#[test]
fn no_try_call_of_a_cache_runs_one() {
    let (domain, memory) = (Domain::watched(), Memory::new(2000));
    let cache = domain.sparse_cache(memory, 2000);
    let fill = |index| cache.try_get_or_fill(index, || Ok(memory.alloc()), |_| Ok::<_, ()>(()));
    let attempts = || {
        (0..1000).for_each(|n| drop(cache.try_remove(n * 64).unwrap()));
        assert_eq!(cache.try_truncate(..), Ok(1000));
        fill(1 << 20).unwrap();
        domain.heap.limit_to(0);
        assert!(fill(1 << 30).is_err());
        assert!(PageCache::new(domain.rcu, 1)
            .try_get_or_fill(0, || Ok(memory.alloc()), |_| Ok::<_, ()>(()))
            .is_err());
    };
    assert_eq!(barriers(attempts), 0);
}

#[test]
fn no_try_call_of_a_space_runs_one() {
    let domain = Domain::watched();
    let space = domain.space(2000);
    let attempts = || {
        drop(space.try_fault(0).unwrap());
        space.try_write().unwrap().unmap(0, 2000 * PAGE, |_, _| ()).unwrap();
        domain.heap.limit_to(0);
        let mut writer = space.try_write().unwrap();
        assert!((0..100).any(|n| writer.map(n * PAGE, PAGE, Region).is_err()));
    };
    assert_eq!(barriers(attempts), 0);
}

#[test]
fn dropping_a_file_or_a_space_runs_none() {
    let (domain, memory) = (Domain::watched(), Memory::new(2000));
    let (cache, space) = (domain.sparse_cache(memory, 2000), domain.space(2000));
    domain.defer(511);
    assert_eq!(barriers(|| drop((cache, space))), 0);
    assert_eq!(domain.heap.bytes(), 0);
}

#[test]
fn short_lived_processes_and_files_share_one() {
    let (domain, memory) = (Domain::watched(), Memory::new(2));
    let live = || {
        let (cache, space) = (domain.sparse_cache(memory, 2), domain.space(10));
        cache.truncate(..).unwrap();
        space.write().unmap(0, 10 * PAGE, |_, _| ()).unwrap();
    };
    let count = barriers(|| (0..500).for_each(|_| live()));
    assert!((1..=domain.heap.calls() / 512).contains(&count) && count < 20, "{count} barriers");
}

struct Clean;

impl ReclaimHooks<TestKernel> for Clean {
    fn write_back(&mut self, _: &LockedPage<TestKernel>, _: Location) -> bool {
        unreachable!("nothing is dirty")
    }
}

#[test]
fn try_allocate_runs_none() {
    let (domain, memory, lru) = (Domain::watched(), Memory::new(2000), keep(Lru::new()));
    let cache = domain.sparse_cache(memory, 2000);
    cache.range(..).for_each(|entry| lru.add(&entry.unwrap().1).unwrap());
    let take = |_| lru.try_allocate(1, &mut Clean, || memory.try_alloc(0)).unwrap();
    assert_eq!(barriers(|| drop(Vec::from_iter((0..2000).map(take)))), 0);
    assert!(cache.is_empty());
}

#[test]
fn streaming_runs_one_for_512_nodes() {
    let (domain, memory, lru) = (Domain::watched(), Memory::new(64), keep(Lru::new()));
    let file = PageCache::new(domain.rcu, 0);
    let allocate = || loop {
        match memory.try_alloc(0) {
            Some(page) => return Ok(page),
            None => _ = lru.reclaim(32, &mut Clean),
        }
    };
    // Every eighth page, for a node to each eight of them.
    let read = |n: usize| drop(file.get_or_fill(n * 8, allocate, |page| lru.add(page)).unwrap());
    assert_eq!(barriers(|| (0..8 * 1200).for_each(read)), 2);
}

/// Defers objects and synchronizes, also from inside barriers, as other CPUs would meanwhile.
fn overlap(domain: Domain, log: &'static Log, rng: &mut Rng, depth: u32) {
    for _ in 0..rng.usize(..4) {
        for _ in 0..rng.usize(..3) {
            let number = log.deferred.fetch_add(1, Relaxed);
            defer(domain.rcu, move || {
                assert!(number < log.covered.load(Relaxed), "no barrier began after it");
                assert_eq!(log.freed.fetch_add(1, Relaxed), number);
            });
        }
        let (before, mut rng) = (log.deferred.load(Relaxed), rng.fork());
        IN_BARRIER.set(Some(Box::new(move || {
            if depth != 0 {
                overlap(domain, log, &mut rng, depth - 1);
            }
            if rng.bool() {
                let number = log.deferred.fetch_add(1, Relaxed);
                defer(domain.rcu, move || assert_eq!(log.freed.fetch_add(1, Relaxed), number));
            }
            log.covered.fetch_max(before, Relaxed);
        })));
        domain.rcu.synchronize();
        assert_eq!(log.freed.load(Relaxed), log.covered.load(Relaxed));
    }
}

#[derive(Default)]
struct Log {
    deferred: AtomicUsize,
    /// How many objects came before a barrier that has ended.
    covered: AtomicUsize,
    freed: AtomicUsize,
}

#[test]
fn overlapping_barriers_free_exactly_what_came_before_them() {
    for_seeds(|rng| {
        let (domain, log) = (Domain::watched(), keep(Log::default()));
        overlap(domain, log, rng, 3);
        log.covered.store(usize::MAX, Relaxed);
        domain.rcu.synchronize();
        assert_eq!(log.freed.load(Relaxed), log.deferred.load(Relaxed));
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads that race for a set amount of work.

use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use smp_mm::page_cache::{CacheError, Location, ReclaimHooks};

use crate::fixture::{copy, indices, read, wait_until, write, Locked, Machine};
use crate::support::TestKernel;

/// Runs each step on a thread of its own, until every one has returned `true` `floor` times.
fn race(floor: usize, steps: &[&(dyn Fn(&mut Rng) -> bool + Sync)]) {
    /// Ends the race for the others too, if its thread panics.
    struct Runner<'a>(&'a AtomicUsize);

    impl Drop for Runner<'_> {
        fn drop(&mut self) {
            self.0.store(0, Relaxed);
        }
    }

    let short = &AtomicUsize::new(steps.len());
    thread::scope(|scope| {
        for step in steps {
            scope.spawn(move || {
                let (_runner, mut rng, mut done) = (Runner(short), Rng::new(), 0);
                while short.load(Relaxed) != 0 {
                    if !step(&mut rng) {
                        thread::yield_now();
                        continue;
                    }
                    done += 1;
                    if done == floor {
                        let _ = short.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
                    }
                }
            });
        }
    });
}

#[test]
fn stress_a_present_index_is_never_missed_while_the_height_changes() {
    let (machine, cache) = Machine::with_cache(8);
    machine.populate(&cache, [1, 63]);
    let resize = |rng: &mut Rng| {
        let far = 1 << rng.u32(6..usize::BITS);
        machine.populate(&cache, [far]);
        cache.remove(far).is_ok()
    };
    let look = |_: &mut Rng| {
        assert_eq!(cache.get(63).map(|page| read(&page)), Ok(63));
        assert_eq!(indices(cache.range(..))[..2], [1, 63]);
        true
    };
    race(30_000, &[&resize, &look, &look]);
    drop(cache);
    machine.assert_all_free();
}

#[test]
fn stress_a_lookup_never_returns_a_frame_that_has_been_reused() {
    let machine = Machine::new(8);
    let caches = [0, 1].map(|id| machine.cache(id));
    let pick = |rng: &mut Rng| (&caches[rng.usize(..2)], rng.usize(..2) * 64);
    let churn = |rng: &mut Rng| {
        let (cache, index) = pick(rng);
        let gone = if rng.bool() { cache.evict(index) } else { cache.remove(index) }.is_ok();
        gone || cache.insert(index, machine.page(cache.id() + index as u64)).is_ok()
    };
    let look = |rng: &mut Rng| {
        let (cache, index) = pick(rng);
        let found = cache.get(index);
        found.inspect(|page| assert_eq!(read(page), cache.id() + index as u64)).is_ok()
    };
    race(100_000, &[&churn, &churn, &look]);
    drop(caches);
    machine.assert_all_free();
}

struct Disk<'a>(&'a [AtomicU64]);

impl ReclaimHooks<TestKernel> for Disk<'_> {
    fn write_back(&mut self, page: &Locked, at: Location) -> bool {
        self.0[at.index].store(read(page), Relaxed);
        true
    }
}

#[test]
fn stress_no_write_is_lost_to_reclaim_migration_or_write_back() {
    const BLOCKS: usize = 64;
    let (machine, cache) = Machine::with_cache(BLOCKS / 4);
    let [disk, expected] = [(); 2].map(|()| [const { AtomicU64::new(0) }; BLOCKS]);
    let increment = |rng: &mut Rng| {
        let index = rng.usize(..BLOCKS);
        let read_in = |page: &Locked| {
            write(page, disk[index].load(Relaxed));
            machine.lru.add(page).map_err(|error| panic!("{error}"))
        };
        let Ok(page) = cache.get_or_fill(index, || machine.memory.try_alloc(0).ok_or(()), read_in)
        else {
            machine.lru.reclaim(4, &mut Disk(&disk));
            return false;
        };
        page.data().fetch_add(1, Relaxed);
        page.mark_dirty();
        expected[index].fetch_add(1, Relaxed);
        true
    };
    let migrate = |rng: &mut Rng| {
        let Some(to) = machine.memory.try_alloc(0) else {
            machine.lru.reclaim(1, &mut Disk(&disk));
            return false;
        };
        cache.get(rng.usize(..BLOCKS)).is_ok_and(|page| page.lock().migrate(&to, copy).is_ok())
    };
    let sync = |rng: &mut Rng| {
        let first = rng.usize(..BLOCKS);
        for (_, page) in cache.dirty(first..first + 4).map(Result::unwrap) {
            let write = |page: &Locked| {
                page.location().map(|at| Disk(&disk).write_back(page, at)).map(drop).ok_or(())
            };
            page.lock().write_back(write).expect("a held page stays cached");
        }
        true
    };
    race(10_000, &[&increment, &increment, &migrate, &sync]);
    machine.lru.reclaim(usize::MAX, &mut Disk(&disk));
    assert!(cache.is_empty(), "a page is on no LRU");
    assert_eq!(disk.map(AtomicU64::into_inner), expected.map(AtomicU64::into_inner));
    drop(cache);
    machine.assert_all_free();
}

#[test]
fn stress_caches_are_dropped_under_their_pages_users() {
    let machine = Machine::new(64);
    let disk = [const { AtomicU64::new(0) }; 8];
    let come_and_go = |_: &mut Rng| {
        let cache = machine.cache(7);
        machine.populate(&cache, 0..8);
        thread::yield_now();
        true
    };
    let reclaim = |_: &mut Rng| machine.lru.reclaim(4, &mut Disk(&disk)).scanned != 0;
    let meddle = |rng: &mut Rng| {
        let pfn = machine.memory.table.pfns().start + rng.usize(..8);
        let Ok(page) = machine.memory.table.get(pfn) else { return false };
        page.mark_dirty();
        let at = page.location().inspect(|at| assert!(at.cache == 7 && at.index < 8));
        assert!(matches!(page.lock().remove_from_cache(), Ok(()) | Err(CacheError::Absent)));
        at.is_some()
    };
    race(500, &[&come_and_go, &reclaim, &meddle]);
    machine.assert_all_free();
}

/// ThreadSanitizer does not follow fences, so it checks that the flag itself publishes the copy.
#[test]
fn stress_a_holder_of_a_migrations_target_sees_the_copy_once_it_is_up_to_date() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, [7]);
    for _ in 0..200 {
        let (target, mut frame) = (machine.memory.alloc(), 0);
        let frame = AtomicPtr::new(&raw mut frame);
        thread::scope(|scope| {
            scope.spawn(|| {
                wait_until(|| target.is_uptodate());
                // SAFETY: the copy is over.
                assert_eq!(unsafe { *frame.load(Relaxed) }, 7);
            });
            // SAFETY: nobody reads it until the target is up to date.
            let copy = |_: &_, _: &_| unsafe { *frame.load(Relaxed) = 7 };
            cache.get(7).unwrap().lock().migrate(&target, copy).unwrap();
        });
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Faults against writers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::Arc;
use std::thread;

use fastrand::Rng;
use smp_mm::address_space::Error;

use crate::fixture::{protect, spaced, unmap, Fixture, PAGE};
use crate::support::{is_masked, set_cpu};

/// Runs `write` while two threads repeat `fault`, until each side has done its share.
pub fn against_faults(
    rounds: usize,
    fault: impl Fn(&mut Rng) + Sync,
    mut write: impl FnMut(&mut Rng),
) {
    let (done, faults) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let (done, faults, fault) = (&done, &faults, &fault);
        let readers = [1, 2].map(|seed| {
            scope.spawn(move || {
                let rng = &mut Rng::with_seed(seed);
                while !done.load(Relaxed) {
                    (0..64).for_each(|_| fault(rng));
                    faults.fetch_add(64, Relaxed);
                }
            })
        });
        // Also stops the readers if `write` panics.
        let _stop = Stop(done);
        let rng = &mut Rng::with_seed(0);
        (0..rounds).for_each(|_| write(rng));
        while faults.load(Relaxed) < 50_000 && !readers.iter().any(|it| it.is_finished()) {
            write(rng);
        }
    });
}

struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_fault_is_kept_out_only_of_the_vmas_that_a_writer_has_changed() {
    let space = Fixture::new([(0..2, 1), (2..4, 2), (4..6, 3)]);
    let mut writer = space.write();
    protect(&mut writer, 2..4, 4).unwrap();
    space.map(&mut writer, 6..7, 5).unwrap();
    let prots = || [0, 2, 4, 6, 8].map(|page| space.try_fault(page * PAGE).map(|vma| vma.prot));
    let blocked = Err(Error::WouldBlock);
    assert_eq!(prots(), [Ok(1), blocked, Ok(3), blocked, blocked]);

    let _reader = writer.downgrade();
    assert_eq!(prots(), [Ok(1), Ok(4), Ok(3), Ok(5), Err(Error::Unmapped)]);
    assert_eq!((space.stats().fast_hits, space.stats().fallbacks), (6, 4));
}

#[test]
fn tear_down_runs_with_faults_kept_out() {
    let space = Fixture::new([(0..4, 1)]);
    let mut seen = None;
    let tear_down = |_, _| seen = space.try_fault(PAGE).err();
    space.write().unmap(PAGE, PAGE, tear_down).unwrap();
    assert_eq!(seen, Some(Error::WouldBlock));
}

#[test]
fn a_guard_from_the_fallback_holds_only_its_vma() {
    let space = Fixture::new([(0..1, 1), (1..2, 2)]);
    let mut writer = space.write();
    protect(&mut writer, 0..1, 3).unwrap();
    let vma = thread::scope(|scope| {
        let fault = scope.spawn(|| space.fault(0).unwrap());
        while space.stats().fallbacks == 0 {
            thread::yield_now();
        }
        drop(writer);
        fault.join().unwrap()
    });
    assert_eq!((vma.prot, is_masked()), (3, false));
    let mut writer = space.try_write().unwrap();
    assert_eq!(unmap(&mut writer, 1..2).unwrap().len(), 1);
    assert_eq!(unmap(&mut writer, 0..1), Err(Error::WouldBlock));
}

#[test]
fn hits_are_counted_on_cpus_with_any_number() {
    for vmas in [1, 100] {
        let space = Fixture::new(spaced(vmas, 1));
        for cpu in [0, 63, 64, 1 << 20, usize::MAX] {
            set_cpu(cpu);
            assert_eq!(space.fault(0).unwrap().prot, 1);
        }
        assert_eq!(space.stats().fast_hits, 5);
    }
}

#[test]
fn hits_stay_counted_as_a_space_grows_and_their_vmas_go() {
    let (space, mut hits) = (Fixture::new([]), 0);
    for vmas in [5, 40, 63, 64, 200, 5] {
        for (pages, prot) in spaced(vmas, 1) {
            space.map(&mut space.write(), pages.clone(), prot).unwrap();
            let _both = [0, 1].map(|_| space.try_fault(pages.start * PAGE).unwrap());
            hits += 2;
        }
        unmap(&mut space.write(), 0..400).unwrap();
        space.rcu.synchronize();
        assert_eq!(space.stats().fast_hits, hits);
    }
}

#[test]
fn under_stress_faults_in_one_vma_of_a_small_space_lose_no_hit() {
    const FAULTS: usize = 200_000;
    let space = Fixture::new([(0..1, 1)]);
    let faults = || (0..FAULTS).for_each(|_| drop(space.fault(0).unwrap()));
    thread::scope(|scope| drop([(); 3].map(|()| scope.spawn(faults))));
    assert_eq!(space.stats().fast_hits, 3 * FAULTS);
}

#[test]
fn a_repeated_fault_follows_every_change_to_a_large_map_without_falling_back() {
    let space = Fixture::new(spaced(100, 9).chain([(5000..5008, 2)]));
    let check = |pages: std::ops::Range<usize>| {
        for _ in 0..2 {
            let found = space.try_fault(5004 * PAGE).unwrap().range();
            assert_eq!(found, pages.start * PAGE..pages.end * PAGE);
        }
    };
    check(5000..5008);
    for page in (4000..5000).step_by(2) {
        space.map(&mut space.write(), page..page + 1, 1).unwrap();
        check(5000..5008);
    }
    protect(&mut space.write(), 5003..5005, 3).unwrap();
    check(5003..5005);
    unmap(&mut space.write(), 0..5003).unwrap();
    check(5003..5005);
    assert_eq!(space.stats().fallbacks, 0);
    unmap(&mut space.write(), 5003..5005).unwrap();
    assert_eq!(space.fault(5004 * PAGE).err(), Some(Error::Unmapped));
}

#[test]
fn a_stamp_from_before_the_sequence_wrapped_locks_nothing() {
    const PERIOD: usize = 1 << 24;
    const TRIES: usize = 8;
    let space = Fixture::new([]);
    let mut writer = space.write();
    spaced(2 * TRIES, 1).for_each(|(pages, prot)| space.map(&mut writer, pages, prot).unwrap());
    drop(writer);
    (0..PERIOD - TRIES / 2).for_each(|_| drop(space.write()));

    // One of these sections has the number that stamped the VMAs. A fault erases an old stamp, so
    // each section gets VMAs of its own.
    for (faulted, changed) in (0..TRIES).map(|index| (4 * index, 4 * index + 2)) {
        let mut writer = space.write();
        let _fault = space.try_fault(faulted * PAGE).expect("the writer has locked no VMA");
        protect(&mut writer, changed..changed + 1, 3).unwrap();
        assert_eq!(space.try_fault(changed * PAGE).err(), Some(Error::WouldBlock));
        let _reader = writer.downgrade();
        assert_eq!(space.try_fault(changed * PAGE).unwrap().prot, 3);
    }
}

#[test]
fn under_stress_a_fault_never_falls_back_while_the_tree_is_rebuilt_around_its_vma() {
    const STRIDE: usize = 128;
    let space = Fixture::new((0..4).map(|index| (index * STRIDE..index * STRIDE + 1, 9)));
    let mut writer = space.write();
    let fault = |rng: &mut Rng| {
        assert_eq!(space.try_fault(rng.usize(..4) * STRIDE * PAGE).unwrap().prot, 9);
    };
    against_faults(1500, fault, |rng| {
        let first = rng.usize(..4) * STRIDE + 1;
        let pages = first..first + STRIDE - 1;
        if unmap(&mut writer, pages.clone()).unwrap().is_empty() {
            pages.for_each(|page| space.map(&mut writer, page..page + 1, page as u8 % 2).unwrap());
        }
    });
    assert_eq!(space.stats().fallbacks, 0);
}

#[test]
fn under_stress_no_split_merge_or_replacement_hides_a_mapped_page() {
    const PAGES: usize = 96;
    let space = Fixture::new([(0..PAGES, 1)]);
    let fault = |rng: &mut Rng| {
        let address = rng.usize(..PAGES * PAGE);
        let waits = rng.bool();
        match if waits { space.fault(address) } else { space.try_fault(address) } {
            Ok(vma) => {
                assert!(vma.range().contains(&address));
                assert_eq!(vma.offset * PAGE, vma.range().start);
            }
            Err(error) => assert_eq!((error, waits), (Error::WouldBlock, false)),
        }
    };
    against_faults(10_000, fault, |rng| {
        let (start, prot) = (rng.usize(..PAGES), rng.u8(..3));
        let pages = start..PAGES.min(start + rng.usize(1..8));
        let mut writer = space.write();
        if rng.bool() {
            protect(&mut writer, pages, prot).unwrap();
        } else {
            let data = space.region(prot, start);
            writer.map_replacing(start * PAGE, pages.len() * PAGE, data, |_, _| ()).unwrap();
        }
    });
}

#[test]
fn both_halves_of_a_split_keep_the_file_until_their_own_unmap() {
    let space = Fixture::new([]);
    let mut region = space.region(1, 0);
    region.file = Arc::new(());
    let file = Arc::downgrade(&region.file);
    space.write().map(0, 3 * PAGE, region).unwrap();
    unmap(&mut space.write(), 1..2).unwrap();
    assert_eq!([0, 2].map(|page| space.fault(page * PAGE).unwrap().offset), [0, 2]);
    for (pages, holders) in [(0..1, 1), (2..3, 0)] {
        unmap(&mut space.write(), pages).unwrap();
        assert_eq!(file.strong_count(), holders);
    }
}

#[test]
fn under_stress_the_last_fault_may_be_the_one_that_drops_the_space() {
    for _ in 0..50 {
        let space = Arc::new(Fixture::new(spaced(40, 1)));
        let other = Arc::clone(&space);
        let faults = thread::spawn(move || {
            for page in (0..80).rev() {
                let found = other.fault(page * PAGE).map(|vma| vma.offset);
                assert!(found == Ok(page) || found == Err(Error::Unmapped), "{found:?}");
            }
        });
        unmap(&mut space.write(), 0..80).unwrap();
        drop(space);
        faults.join().unwrap();
    }
}

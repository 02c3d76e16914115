// SPDX-License-Identifier: MIT OR Apache-2.0

//! Truncation with a hook.

use smp_mm::page_cache::{CacheError, Cut};

use crate::fixture::{assert_panics, hold_all, indices, Locked, Machine};
use crate::support::assert_unmasked;

#[test]
fn the_hook_gets_each_page_locked_and_cached_and_what_is_cut_of_one_that_stays() {
    let (machine, cache) = Machine::with_cache(32);
    cache.insert(0, machine.compound(3, 0)).unwrap();
    cache.insert(16, machine.compound(2, 0)).unwrap();
    cache.insert(usize::MAX - 1, machine.compound(1, 0)).unwrap();
    machine.populate(&cache, [9]);
    let cuts = |range| {
        let mut cuts = Vec::new();
        let hook = |page: &Locked, cut: Cut| {
            assert_unmasked("a truncation's hook");
            assert!(cache.holds(cut.index, page));
            cuts.push((cut.index, cut.frames, cut.whole));
        };
        (cache.truncate_with(range, hook).unwrap(), cuts)
    };
    assert_eq!(cuts(2..=2), (0, vec![(0, 2..3, false)]));
    assert_eq!(cuts(4..=17), (1, vec![(0, 4..8, false), (9, 0..1, true), (16, 0..2, false)]));
    assert_eq!(cuts(usize::MAX..=usize::MAX), (0, vec![(usize::MAX - 1, 1..2, false)]));
    assert_eq!(cuts(16..=usize::MAX), (6, vec![(16, 0..4, true), (usize::MAX - 1, 0..2, true)]));
    assert_eq!(indices(cache.range(..)), [0]);
}

#[test]
fn a_hook_that_unmaps_lets_every_frame_go() {
    let (machine, cache) = Machine::with_cache(100);
    machine.populate(&cache, 0..100);
    let mut mapped = hold_all(&cache);
    let unmap = |page: &Locked, _| mapped.retain(|entry| *entry != **page);
    assert_eq!((cache.truncate_with(10.., unmap), machine.memory.in_use()), (Ok(90), 10));
}

#[test]
fn a_locked_page_or_a_panic_stops_it_with_the_earlier_pages_out() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..4);
    assert_panics(|| cache.truncate_with(.., |_, cut| assert_eq!(cut.index, 0)));
    assert_eq!(machine.memory.in_use(), 3);
    let _locked = cache.get(2).unwrap().lock();
    assert_eq!(cache.try_truncate_with(.., |_, _| ()), Err(CacheError::Locked));
    assert_eq!(indices(cache.range(..)), [2, 3]);
}

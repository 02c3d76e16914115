// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls against a `BTreeMap`, also while each allocation in turn fails.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use fastrand::Rng;
use smp_mm::page_cache::{CacheError, FillError};

use crate::fixture::{copy, indices, read, write, Cache, Locked, Machine};

#[derive(Clone, Copy, Debug)]
struct Entry {
    last: usize,
    value: u64,
    dirty: bool,
}

struct Run {
    machine: Machine,
    cache: Cache,
    /// By first index.
    model: BTreeMap<usize, Entry>,
    rng: Rng,
    /// How many calls have run out of memory.
    starved: usize,
}

impl Run {
    /// Indices gather around a few places, so that they collide at every height of the tree.
    fn index(&mut self) -> usize {
        let centres = [0, 64, 4096, 1 << 18, 1 << 30, usize::MAX / 2];
        let centre = centres[self.rng.usize(..centres.len())];
        let reach = if self.rng.bool() { 4 } else { 130 };
        centre.wrapping_add_signed(self.rng.isize(-reach..reach))
    }

    fn range(&mut self) -> RangeInclusive<usize> {
        let (a, b) = (self.index(), self.index());
        a.min(b)..=a.max(b)
    }

    fn overlapping(&self, range: RangeInclusive<usize>) -> Vec<(usize, Entry)> {
        let entries = self.model.range(..=range.end()).map(|(&first, &entry)| (first, entry));
        entries.filter(|(_, entry)| entry.last >= *range.start()).collect()
    }

    /// Adds a page that covers the vacant `index`, by an insert or by a fill.
    fn add(&mut self, index: usize) {
        let (order, value) = ([0, 0, 0, 1, 3, 6, 7][self.rng.usize(..7)], self.rng.u64(..));
        let Some(page) = self.machine.memory.try_alloc(order) else { return };
        let (first, last) = (index >> order << order, index | ((1 << order) - 1));
        let dirty = self.rng.u8(..4) == 0;
        let result = if dirty || self.rng.bool() {
            write(&page, value);
            dirty.then(|| page.mark_dirty());
            self.cache.insert(first, page).map_err(|refused| FillError::Cache(refused.error))
        } else {
            let fill = |page: &Locked| {
                write(page, value);
                Ok::<(), ()>(())
            };
            self.cache.get_or_fill(index, || Ok(page), fill).map(drop)
        };
        if !self.overlapping(first..=last).is_empty() {
            assert_eq!(result, Err(FillError::Cache(CacheError::Occupied)));
        } else if result == Err(FillError::Cache(CacheError::NoMemory)) {
            assert!(self.machine.heap.stop_failing());
            self.starved += 1;
        } else {
            assert_eq!(result, Ok(()));
            self.model.insert(first, Entry { last, value, dirty });
        }
    }

    /// Does something to the page that covers `index`.
    fn change(&mut self, index: usize, first: usize, mut entry: Entry) {
        let page = self.cache.get(index).unwrap();
        assert_eq!((read(&page), page.is_dirty()), (entry.value, entry.dirty));
        assert_eq!(page.location().map(|at| at.index), Some(first));
        self.model.remove(&first);
        match self.rng.u8(..6) {
            0 => return assert_eq!(self.cache.remove(index), Ok(page)),
            1 => {
                drop(page);
                let refusal = self.cache.evict(index).err();
                assert_eq!(refusal, entry.dirty.then_some(CacheError::Dirty));
                if refusal.is_none() {
                    return;
                }
            }
            2 => assert_eq!(page.lock().clear_dirty(), std::mem::take(&mut entry.dirty)),
            3 => {
                if let Some(to) = self.machine.memory.try_alloc(page.frames().order()) {
                    assert_eq!(page.lock().migrate(&to, copy), Ok(()));
                    assert_eq!(self.cache.get(entry.last), Ok(to));
                }
            }
            _ => {
                page.mark_dirty();
                entry.dirty = true;
            }
        }
        self.model.insert(first, entry);
    }

    fn truncate(&mut self) {
        let (range, before) = (self.range(), self.frames());
        self.model.retain(|first, entry| !(range.contains(first) && range.contains(&entry.last)));
        assert_eq!(self.cache.truncate(range), Ok(before - self.frames()));
    }

    fn frames(&self) -> usize {
        self.model.iter().map(|(first, entry)| entry.last - first + 1).sum()
    }

    fn compare(&self, range: RangeInclusive<usize>) {
        let expected = self.overlapping(range.clone());
        let found = self.cache.range(range.clone()).map(Result::unwrap);
        assert_eq!(
            Vec::from_iter(found.map(|(first, page)| (first, read(&page)))),
            Vec::from_iter(expected.iter().map(|(first, entry)| (*first, entry.value))),
        );
        let dirty = expected.iter().filter(|(_, entry)| entry.dirty).map(|(first, _)| *first);
        assert_eq!(indices(self.cache.dirty(range)), Vec::from_iter(dirty));
        assert_eq!([self.cache.frames(), self.machine.memory.in_use()], [self.frames(); 2]);
    }

    fn step(&mut self) {
        let index = self.index();
        match self.overlapping(index..=index).pop() {
            _ if self.rng.u8(..40) == 0 => self.truncate(),
            Some((first, entry)) => self.change(index, first, entry),
            None => {
                assert_eq!(self.cache.get(index), Err(CacheError::Absent));
                self.add(index);
            }
        }
        let range = self.range();
        self.compare(range);
    }
}

/// Returns how many calls ran out of memory.
fn run(machine: Machine, seed: u64, steps: usize) -> usize {
    let (cache, rng) = (machine.cache(1), Rng::with_seed(seed));
    let mut run = Run { machine, cache, model: BTreeMap::new(), rng, starved: 0 };
    (0..steps).for_each(|_| run.step());
    run.compare(0..=usize::MAX);
    drop(run.cache);
    machine.assert_all_free();
    run.starved
}

#[test]
fn random_calls_agree_with_a_btree_map() {
    let machine = Machine::new(2048);
    for seed in 0..50 {
        assert_eq!(run(machine, seed, 600), 0);
    }
}

#[test]
fn each_allocation_can_fail_and_change_nothing() {
    let machine = Machine::new(512);
    for seed in 0..3 {
        let before = machine.heap.calls();
        run(machine, seed, 60);
        let allocations = machine.heap.calls() - before;
        assert!(allocations > 20);
        for spared in 0..allocations {
            machine.heap.fail_after(spared);
            assert_eq!(run(machine, seed, 60), 1, "seed {seed}, allocation {spared}");
        }
    }
}

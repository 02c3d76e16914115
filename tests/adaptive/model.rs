// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls, against a model that knows which pages are cached and which are held.

use std::collections::BTreeMap;

use fastrand::Rng;
use smp_mm::lru::LruList::{Active, Inactive};

use crate::fixture::{adaptive, Machine};
use crate::support::{for_seeds, Handle};

const BLOCKS: usize = 64;
/// A block is a page of up to this many frames.
const STRIDE: usize = 4;

struct World {
    machine: Machine,
    /// The frames of each cached page, by its index.
    cached: BTreeMap<usize, usize>,
    held: BTreeMap<usize, Handle>,
}

impl World {
    /// Whatever the policy prefers, reclaim frees what it is asked for, or all that it can.
    fn reclaim(&mut self, wanted: usize) {
        let loose = self.cached.iter().filter(|(index, _)| !self.held.contains_key(index));
        let loose: usize = loose.map(|(_, frames)| frames).sum();
        let before: usize = self.cached.values().sum();
        let report = self.machine.lru.reclaim(wanted, &mut self.machine.table);
        self.cached.retain(|&index, _| self.machine.file.get(index).is_ok());
        assert_eq!(report.freed, before - self.cached.values().sum::<usize>());
        assert!((wanted.min(loose)..wanted + STRIDE).contains(&report.freed), "{report:?}");
        assert_eq!(report.exhausted(), loose == 0, "{report:?}");
        assert!(self.held.keys().all(|index| self.cached.contains_key(index)));
    }

    fn step(&mut self, rng: &mut Rng) {
        let Machine { memory, lru, file, .. } = &self.machine;
        let index = rng.usize(..BLOCKS).min(rng.usize(..BLOCKS)) * STRIDE;
        let Ok(page) = file.get(index) else {
            assert!(!self.cached.contains_key(&index));
            let order = [0, 0, 1, 2][rng.usize(..4)];
            let Some(page) = memory.try_alloc(order) else { return self.reclaim(rng.usize(1..9)) };
            lru.add_to(&page, if rng.u8(..8) == 0 { Active } else { Inactive }).unwrap();
            page.mark_uptodate();
            file.insert(index, page).unwrap();
            self.cached.insert(index, 1 << order);
            return;
        };
        match rng.u8(..32) {
            0..2 => _ = self.held.insert(index, page),
            2..6 => _ = self.held.remove(&index),
            6..8 => page.mark_dirty(),
            8 => _ = lru.rotate(&page),
            9 => _ = lru.age(rng.usize(..8)),
            10 => lru.isolate(if rng.bool() { Active } else { Inactive }, 4).put_back(),
            11 => {
                file.remove(index).unwrap();
                self.held.remove(&index);
                self.cached.remove(&index);
            }
            12 => {
                drop(page);
                self.reclaim(rng.usize(1..100));
            }
            _ => page.mark_accessed(),
        }
    }
}

#[test]
fn reclaim_frees_what_it_can_and_nothing_else_after_any_calls() {
    for_seeds(|rng| {
        let frames = rng.usize(1..100);
        let machine = Machine { lru: adaptive(rng.usize(..2 * frames)), ..Machine::new(frames) };
        let mut world = World { machine, cached: BTreeMap::new(), held: BTreeMap::new() };
        for _ in 0..2000 {
            world.step(rng);
            assert_eq!(world.machine.memory.in_use(), world.cached.values().sum());
        }
        world.held.clear();
        world.reclaim(frames);
        let Machine { memory, lru, .. } = world.machine;
        assert_eq!((memory.in_use(), lru.frames(Active), lru.frames(Inactive)), (0, 0, 0));
    });
}

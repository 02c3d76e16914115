// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls on two LRUs, against plain queues. Every way of locking must give the same order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;
use smp_mm::lru::LruError::{Linked, NotHere};
use smp_mm::lru::LruList::{self, Active, Inactive};
use smp_mm::page::release_pages;

use crate::fixtures::{for_setups, take_all, Setup, TestLru, LISTS};
use crate::support::{for_seeds, set_cpu, Handle, Memory};

const CPUS: usize = 3;
const BUFFER: usize = 31;

/// Which LRU, which of its lists, and which CPU's buffer if it is not the list itself.
type Place = (usize, usize, Option<usize>);

struct World {
    memory: Memory,
    lrus: [TestLru; 2],
    cpu: usize,
    pages: Vec<Handle>,
    /// Frame numbers, coldest first.
    queues: BTreeMap<Place, VecDeque<usize>>,
    referenced: BTreeSet<usize>,
}

impl World {
    fn queue(&mut self, lru: usize, list: LruList) -> &mut VecDeque<usize> {
        self.queues.entry((lru, list as usize, None)).or_default()
    }

    fn place(&self, pfn: usize) -> Option<(usize, LruList)> {
        let (place, _) = self.queues.iter().find(|(_, queue)| queue.contains(&pfn))?;
        Some((place.0, LISTS[place.1]))
    }

    fn frames(&self, pfn: usize) -> usize {
        self.memory.table.get(pfn).unwrap().frames().count()
    }

    fn take_off(&mut self, lru: usize, pfn: usize) -> Option<LruList> {
        let (_, list) = self.place(pfn).filter(|place| place.0 == lru)?;
        self.queues.values_mut().for_each(|queue| queue.retain(|&it| it != pfn));
        Some(list)
    }

    fn flush(&mut self, lru: usize, list: LruList, cpu: usize) {
        let buffer = self.queues.remove(&(lru, list as usize, Some(cpu))).unwrap_or_default();
        self.queue(lru, list).extend(buffer);
    }

    fn buffer(&mut self, lru: usize, list: LruList, pfn: usize) {
        let buffer = self.queues.entry((lru, list as usize, Some(self.cpu))).or_default();
        buffer.push_back(pfn);
        if buffer.len() == BUFFER {
            self.flush(lru, list, self.cpu);
        }
    }

    fn drain(&mut self, lru: usize) {
        self.lrus[lru].drain();
        (0..CPUS).for_each(|cpu| LISTS.into_iter().for_each(|list| self.flush(lru, list, cpu)));
    }

    fn add(&mut self, lru: usize, list: LruList, page: &Handle) {
        let expected = self.place(page.pfn()).map_or(Ok(()), |_| Err(Linked));
        assert_eq!(self.lrus[lru].add_to(page, list), expected);
        if expected.is_ok() {
            self.buffer(lru, list, page.pfn());
        }
    }

    fn access(&mut self, page: &Handle) {
        page.mark_accessed();
        let pfn = page.pfn();
        if let (false, Some((lru, Inactive))) = (self.referenced.insert(pfn), self.place(pfn)) {
            self.take_off(lru, pfn);
            self.referenced.remove(&pfn);
            self.buffer(lru, Active, pfn);
        }
    }

    fn rotate(&mut self, lru: usize, page: &Handle) {
        let expected = self.take_off(lru, page.pfn()).map(drop).ok_or(NotHere);
        assert_eq!(self.lrus[lru].rotate(page), expected);
        if expected.is_ok() {
            self.referenced.remove(&page.pfn());
            self.queue(lru, Inactive).push_front(page.pfn());
        }
    }

    fn age(&mut self, lru: usize, n: usize) {
        let mut demoted = 0;
        for _ in 0..n.min(self.queue(lru, Active).len()) {
            let pfn = self.queue(lru, Active).pop_front().unwrap();
            let spared = self.referenced.remove(&pfn);
            demoted += if spared { 0 } else { self.frames(pfn) };
            self.queue(lru, if spared { Active } else { Inactive }).push_back(pfn);
        }
        assert_eq!(self.lrus[lru].age(n), demoted);
    }

    /// Isolates `n` pages, takes `kept` of them and puts the others back.
    fn isolate(&mut self, lru: usize, list: LruList, n: usize, kept: usize) {
        let isolated = self.lrus[lru].isolate(list, n);
        let queue = self.queue(lru, list);
        assert_eq!(isolated.len(), n.min(queue.len()));
        let expected = queue.drain(..kept.min(isolated.len()));
        assert!(isolated.take(kept).map(|page| page.pfn()).eq(expected));
    }

    fn free(&mut self, count: usize, rng: &mut Rng) {
        rng.shuffle(&mut self.pages);
        let dead = self.pages.split_off(self.pages.len().saturating_sub(count));
        for pfn in dead.iter().map(Handle::pfn) {
            self.take_off(0, pfn).or_else(|| self.take_off(1, pfn));
            self.referenced.remove(&pfn);
        }
        if rng.bool() {
            release_pages(dead);
        }
    }

    fn step(&mut self, rng: &mut Rng) {
        let (lru, list, n) =
            (usize::from(rng.u8(..4) == 0), LISTS[rng.usize(..2)], rng.usize(..70));
        let some: Vec<_> = (0..n).filter_map(|_| rng.choice(&self.pages).cloned()).collect();
        match rng.u8(..12) {
            0..=2 => {
                for _ in 0..n {
                    let Some(page) = self.memory.try_alloc(rng.u32(..8) / 6) else { break };
                    self.add(lru, list, &page);
                    self.pages.push(page);
                }
            }
            3 => some.iter().for_each(|page| self.add(lru, list, page)),
            4 => some.iter().for_each(|page| self.access(page)),
            5 => some.iter().take(4).for_each(|page| self.rotate(lru, page)),
            6 => some.iter().take(9).for_each(|page| {
                assert_eq!(self.lrus[lru].remove(page).ok(), self.take_off(lru, page.pfn()));
            }),
            7 => {
                let here = some.iter().filter_map(|page| self.take_off(lru, page.pfn())).count();
                assert_eq!(self.lrus[lru].remove_many(&some), here);
            }
            8 => self.age(lru, if rng.bool() { n } else { usize::MAX }),
            9 => self.isolate(lru, list, n, rng.usize(..9)),
            10 => self.drain(lru),
            _ => {
                drop(some);
                self.free(2 * n, rng);
            }
        }
    }

    fn check(&self) {
        let mut frames = [[0; 2]; 2];
        for page in &self.pages {
            let place = self.place(page.pfn());
            assert_eq!(page.lru_list(), place.map(|place| place.1));
            assert_eq!(page.is_referenced(), self.referenced.contains(&page.pfn()));
            assert_eq!(page.ref_count(), 1);
            if let Some((lru, list)) = place {
                frames[lru][list as usize] += page.frames().count();
            }
        }
        assert_eq!(self.lrus.map(|lru| LISTS.map(|list| lru.frames(list))), frames);
        assert_eq!(self.memory.in_use(), self.pages.iter().map(|it| it.frames().count()).sum());
    }
}

fn run(setup: Setup, rng: &mut Rng) {
    let mut world = World {
        memory: Memory::new(256),
        lrus: [setup.lru(), setup.lru()],
        cpu: 0,
        pages: Vec::new(),
        queues: BTreeMap::new(),
        referenced: BTreeSet::new(),
    };
    for _ in 0..150 {
        world.cpu = rng.usize(..CPUS);
        set_cpu(setup.first_cpu + world.cpu);
        world.step(rng);
        world.check();
    }
    for lru in 0..2 {
        world.drain(lru);
        for list in LISTS {
            let order: VecDeque<_> =
                take_all(world.lrus[lru], list).iter().map(Handle::pfn).collect();
            assert_eq!(order, *world.queue(lru, list));
        }
    }
}

#[test]
fn lrus_agree_with_plain_queues() {
    for_setups(|setup| for_seeds(|rng| run(setup, rng)));
}

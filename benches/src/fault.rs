// SPDX-License-Identifier: MIT OR Apache-2.0

//! A page's whole life: fault it into a file mapping, and later truncate it.
//!
//! The threads share the address space and the LRU. Each step faults in a thread's whole mapping
//! and then releases it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use smp_mm::address_space::AddressSpace;
use smp_mm::lru::{Lru, LruList};
use smp_mm::page::FrameTable;
use smp_mm::page_cache::PageCache;
use smp_mm::Host;

use crate::kernel::{region, table, Bench, Region, RCU};
use crate::lists::{Alone, Cordyceps, CordycepsLink, Descriptor, PlainList};
use crate::measure::{Case, Contender, Named, Worker};

const THREADS: usize = 2;
const VMAS: usize = 1000;

pub fn cases() -> Vec<Case> {
    vec![
        Case::new("fault_cycle", 4096, [1.3, 2.0], |pages| contenders(pages, THREADS)),
        Case::new("fault_one_file", 4096, [0.0; 2], |pages| contenders(pages, 1)).only(2),
    ]
}

/// Thread `id` uses this VMA, and the frames and file indices from `id * pages`.
fn vma_of(id: usize) -> usize {
    (id + 1) * VMAS / (THREADS + 1)
}

/// Each address of thread `id`, with its index.
fn faults(id: usize, pages: usize) -> impl Iterator<Item = (usize, usize)> {
    region(vma_of(id), pages).step_by(4096).zip(id * pages..)
}

struct Ours {
    pages: usize,
    space: AddressSpace<Region, Host>,
    files: Vec<PageCache<Bench>>,
    table: &'static FrameTable<Bench>,
    lru: &'static Lru<Bench>,
}

impl Contender for Ours {
    fn step(&self, worker: &mut Worker) -> usize {
        let file = &self.files[worker.id % self.files.len()];
        for (address, index) in faults(worker.id, self.pages) {
            let vma = self.space.fault(address).unwrap();
            assert_eq!(vma.0, vma_of(worker.id));
            let allocate = || Ok(self.table.claim(index, 0).unwrap());
            file.get_or_fill(index, allocate, |page| self.lru.add(page)).unwrap();
        }
        let first = worker.id * self.pages;
        assert_eq!(file.truncate(first..first + self.pages), Ok(self.pages));
        self.pages
    }

    fn verify(&mut self) {
        assert!(self.files.iter().all(PageCache::is_empty));
        assert_eq!(self.lru.frames(LruList::Inactive), 0);
    }
}

type PeerPage = Descriptor<CordycepsLink>;

const LOCKED: u32 = 1;
const UPTODATE: u32 = 2;

struct Locks {
    pages: usize,
    space: Alone<spin::RwLock<BTreeMap<usize, (usize, usize)>>>,
    files: Vec<Alone<spin::Mutex<BTreeMap<usize, &'static PeerPage>>>>,
    table: &'static [PeerPage],
    lru: Alone<spin::Mutex<Cordyceps>>,
}

impl Contender for Locks {
    fn step(&self, worker: &mut Worker) -> usize {
        let file = &self.files[worker.id % self.files.len()].0;
        for (address, index) in faults(worker.id, self.pages) {
            let space = self.space.0.read();
            let (_, &(end, number)) = space.range(..=address).next_back().unwrap();
            assert!(address < end && number == vma_of(worker.id));
            // The frame is allocated outside the file's lock, so a miss locks twice.
            assert!(!file.lock().contains_key(&index));
            let page = &self.table[index];
            assert_eq!(page.refs.load(Acquire), 0);
            page.refs.store(2, Relaxed);
            page.flags.store(LOCKED, Relaxed);
            page.index.store(index, Relaxed);
            assert!(file.lock().insert(index, page).is_none());
            self.lru.0.lock().push(page);
            page.flags.fetch_xor(LOCKED | UPTODATE, Release);
            assert_eq!(page.refs.fetch_sub(1, AcqRel), 2);
        }
        // As in ours, the pages leave the LRU 32 at a time.
        for first in (worker.id * self.pages..).step_by(32).take(self.pages / 32) {
            let batch: [_; 32] = std::array::from_fn(|offset| {
                let page = file.lock().remove(&(first + offset)).unwrap();
                assert_eq!(page.flags.fetch_or(LOCKED, Acquire) & LOCKED, 0);
                page.flags.fetch_and(!LOCKED, Release);
                assert_eq!(page.refs.fetch_sub(1, AcqRel), 1);
                page
            });
            let mut lru = self.lru.0.lock();
            // SAFETY: each page was pushed above.
            batch.into_iter().for_each(|page| unsafe { lru.unlink(page) });
        }
        self.pages
    }

    fn verify(&mut self) {
        assert!(self.files.iter().all(|file| file.0.lock().is_empty()));
        assert!(self.lru.0.lock().is_empty());
    }
}

fn contenders(pages: usize, files: usize) -> Vec<Named> {
    let ours = Ours {
        pages,
        space: AddressSpace::new(&RCU),
        files: (0..files as u64).map(|id| PageCache::new(&RCU, id)).collect(),
        table: table(THREADS * pages),
        lru: Box::leak(Box::default()),
    };
    let locks = Locks {
        pages,
        space: Alone::default(),
        files: (0..files).map(|_| Alone::default()).collect(),
        table: Descriptor::table(THREADS * pages),
        lru: Alone::default(),
    };
    for (number, range) in (0..VMAS).map(|number| (number, region(number, pages))) {
        ours.space.write().map(range.start, range.len(), Region(number)).unwrap();
        locks.space.0.write().insert(range.start, (range.end, number));
    }
    vec![("smp-mm", Box::new(ours)), ("spin locks, BTreeMap, cordyceps", Box::new(locks))]
}

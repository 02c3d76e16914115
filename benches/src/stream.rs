// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reading through files far larger than memory, so that each page takes the frame of an old one.
//!
//! Each thread has a file and a list of free frames. They share the LRU, so either may evict the
//! other's pages. Ours is set up as `docs/wiring.md` says, with the adaptive policy and hooks in batches.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::Mutex;

use smp_mm::lru::{History, Lru, LruList};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page};
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};
use smp_mm::Host;

use crate::kernel::{Domain, RCU, SYMMETRIC};
use crate::lists::{Alone, Cordyceps, CordycepsLink, Descriptor, PlainList};
use crate::measure::{Case, Contender, Named, Worker, STEP};

const THREADS: usize = 2;
/// The pages of a file: 64 GiB.
const FILE: usize = 1 << 24;
/// How many frames one reclaim frees.
const BATCH: usize = 32;

pub fn cases() -> Vec<Case> {
    let locks = |n| vec![ours("smp-mm", n, &RCU), ("spin locks, BTreeMap, cordyceps", locked(n))];
    let gain = |n| vec![ours("smp-mm", n, &RCU), ours("Rcu::new", n, &SYMMETRIC)];
    vec![
        Case::new("stream", 4096, [1.1, 1.8], locks),
        Case::new("gain_reclaim", 4096, [0.0; 2], gain),
    ]
}

thread_local! {
    /// The free frames of the reader that this thread is running.
    static FREE: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// A page cache with an LRU.
trait Memory: Sync + 'static {
    /// Gets a page, reads it in if it is absent, marks it accessed, and returns its contents.
    fn read(&self, file: usize, index: usize) -> usize;
    /// Frees about [`BATCH`] frames.
    fn reclaim(&self);
    /// How many frames are cached, and how many are on the LRU.
    fn in_use(&self) -> [usize; 2];

    #[inline]
    fn allocate(&self) -> usize {
        loop {
            match FREE.with_borrow_mut(Vec::pop) {
                Some(frame) => return frame,
                None => self.reclaim(),
            }
        }
    }
}

#[derive(Default)]
struct Reader {
    next: usize,
    free: Vec<usize>,
}

struct Streams<M> {
    memory: M,
    frames: usize,
    readers: [Alone<Mutex<Reader>>; THREADS],
}

impl<M: Memory> Streams<M> {
    fn boxed(memory: M, frames: usize) -> Box<dyn Contender> {
        let mut streams = Self { memory, frames, readers: Default::default() };
        streams.readers[0].0.get_mut().unwrap().free.extend((0..frames).rev());
        Box::new(streams)
    }
}

impl<M: Memory> Contender for Streams<M> {
    fn step(&self, worker: &mut Worker) -> usize {
        let mut reader = self.readers[worker.id].0.lock().unwrap();
        let Reader { next, free } = &mut *reader;
        FREE.set(std::mem::take(free));
        for index in *next..*next + STEP {
            assert_eq!(self.memory.read(worker.id, index), index);
        }
        (*next, *free) = ((*next + STEP) % FILE, FREE.take());
        STEP
    }

    fn verify(&mut self) {
        let free: usize = self.readers.iter().map(|it| it.0.lock().unwrap().free.len()).sum();
        assert_eq!(self.memory.in_use(), [self.frames - free; 2]);
    }
}

struct Pooled;

impl Kernel for Pooled {
    type Platform = Host;
    /// Stands for the frame's contents.
    type PageData = AtomicUsize;

    #[inline]
    fn release(&self, frames: Frames) {
        FREE.with_borrow_mut(|free| free.push(frames.pfn()));
    }
}

impl ReclaimHooks<Self> for Pooled {
    fn batches(&self) -> bool {
        true
    }

    fn write_back(&mut self, _: &LockedPage<Self>, _: Location) -> bool {
        unreachable!("no page is dirty")
    }
}

struct Ours {
    files: [PageCache<Pooled>; THREADS],
    table: &'static FrameTable<Pooled>,
    lru: &'static Lru<Pooled>,
}

impl Memory for Ours {
    #[inline]
    fn read(&self, file: usize, index: usize) -> usize {
        let allocate = || Ok(self.table.claim(self.allocate(), 0).unwrap());
        let fill = |page: &LockedPage<Pooled>| {
            page.data().store(index, Relaxed);
            self.lru.add(page)
        };
        let page = self.files[file].get_or_fill(index, allocate, fill).unwrap();
        page.mark_accessed();
        page.data().load(Relaxed)
    }

    fn reclaim(&self) {
        self.lru.reclaim(BATCH, &mut Pooled);
    }

    fn in_use(&self) -> [usize; 2] {
        self.lru.drain();
        let listed = self.lru.frames(LruList::Active) + self.lru.frames(LruList::Inactive);
        [self.files.iter().map(PageCache::frames).sum(), listed]
    }
}

fn ours(name: &'static str, frames: usize, rcu: Domain) -> Named {
    let pages = Vec::leak((0..frames).map(|_| Page::new(AtomicUsize::new(0))).collect());
    let history = Vec::leak((0..frames).map(|_| History::new()).collect());
    let ours = Ours {
        files: std::array::from_fn(|id| PageCache::new(rcu, id as u64)),
        table: Box::leak(Box::new(FrameTable::new(Pooled, 0, pages))),
        lru: Box::leak(Box::new(Lru::adaptive(history))),
    };
    (name, Streams::boxed(ours, frames))
}

type PeerPage = Descriptor<CordycepsLink>;

const LOCKED: u32 = 1;
const UPTODATE: u32 = 2;
const REFERENCED: u32 = 4;
/// The flags from here up hold the number of the file.
const OWNER: u32 = 8;

/// The locked design. It has no active list, and gives a page that was read once no second chance.
struct Locks {
    files: [Alone<spin::Mutex<BTreeMap<usize, &'static PeerPage>>>; THREADS],
    table: &'static [PeerPage],
    lru: Alone<spin::Mutex<Cordyceps>>,
}

impl Memory for Locks {
    #[inline]
    fn read(&self, file: usize, index: usize) -> usize {
        let pages = &self.files[file].0;
        // The frame is allocated outside the file's lock, so a miss locks twice.
        assert!(!pages.lock().contains_key(&index));
        let page = &self.table[self.allocate()];
        assert_eq!(page.refs.load(Acquire), 0);
        page.refs.store(2, Relaxed);
        page.flags.store(LOCKED | (file as u32 * OWNER), Relaxed);
        page.index.store(index, Relaxed);
        assert!(pages.lock().insert(index, page).is_none());
        self.lru.0.lock().push(page);
        page.flags.fetch_xor(LOCKED | UPTODATE, Release);
        page.flags.fetch_or(REFERENCED, Relaxed);
        let contents = page.index.load(Relaxed);
        assert!(page.refs.fetch_sub(1, AcqRel) > 1);
        contents
    }

    fn reclaim(&self) {
        let batch: [_; BATCH] = {
            let mut lru = self.lru.0.lock();
            std::array::from_fn(|_| {
                lru.pop_oldest().inspect(|page| _ = page.refs.fetch_add(1, Acquire))
            })
        };
        for page in batch.into_iter().flatten() {
            let flags = page.flags.fetch_or(LOCKED, Acquire);
            if flags & LOCKED == 0 {
                // A lookup would take its reference under this lock, so the count cannot rise.
                let mut pages = self.files[(flags / OWNER) as usize].0.lock();
                if page.refs.load(Acquire) == 2 {
                    assert!(pages.remove(&page.index.load(Relaxed)).is_some());
                    drop(pages);
                    page.refs.store(0, Release);
                    let offset = ptr::from_ref(page).addr() - self.table.as_ptr().addr();
                    FREE.with_borrow_mut(|free| free.push(offset / size_of::<PeerPage>()));
                    continue;
                }
                page.flags.fetch_and(!LOCKED, Release);
            }
            page.refs.fetch_sub(1, Release);
            self.lru.0.lock().push(page);
        }
    }

    fn in_use(&self) -> [usize; 2] {
        [self.files.iter().map(|file| file.0.lock().len()).sum(), self.lru.0.lock().len()]
    }
}

fn locked(frames: usize) -> Box<dyn Contender> {
    let table = Descriptor::table(frames);
    Streams::boxed(Locks { files: Default::default(), table, lru: Alone::default() }, frames)
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Beside Linux's XArray and maple tree. Each step here has its twin in `linux/peers.c`.

use std::ffi::c_void;
use std::path::Path;
use std::sync::OnceLock;

use libloading::Library;
use smp_mm::address_space::{AddressSpace, Options};
use smp_mm::page::FrameTable;
use smp_mm::page_cache::PageCache;
use smp_mm::Host;

use crate::cache::hits;
use crate::kernel::{region, table, weigh, Bench, Domain, Region, ON_SLABS, RCU, SYMMETRIC};
use crate::measure::{Case, Contender, Named, Worker, STEP};
use crate::Result;

const THREADS: usize = 2;
const VMA_PAGES: usize = 4;

static PEERS: OnceLock<Library> = OnceLock::new();

/// Opens the library that `cargo xtask bench --linux` has built.
pub fn load(path: &Path) -> Result {
    // SAFETY: it is built from `linux/peers.c`, and runs nothing as it loads.
    let library = unsafe { Library::new(path) }?;
    PEERS.get_or_init(|| library);
    Ok(())
}

/// Whether `case` has its peers.
pub fn can_run(case: &Case) -> bool {
    PEERS.get().is_some() || !case.name.starts_with("linux_")
}

pub fn cases() -> Vec<Case> {
    let hit = |n| versus(hits(n, &ON_SLABS), "XArray", "dense_cache", "cache_hit", n);
    let update = |n| versus(Updates::boxed(n), "XArray", "sparse_cache", "cache_update", n);
    let mut cases = vec![
        Case::new("linux_cache_hit", 4096, [1.0, 1.0], hit),
        Case::new("linux_cache_hit", 262_144, [1.0, 1.0], hit),
        Case::new("linux_cache_update", 4096, [1.0, 1.0], update),
    ];
    for size in [1000, 65_000] {
        cases.extend([
            Case::new("linux_vma_lookup", size, [1.3, 1.3], |n| maple(n, lookup, "vma_lookup")),
            Case::new("linux_vma_repeat", size, [1.0, 1.0], |n| maple(n, repeat, "vma_repeat")),
            Case::new("linux_vma_update", size, [1.1, 0.9], |n| maple(n, remap, "vma_update")),
        ]);
    }
    cases.extend([
        Case::new("gain_vma_find", 1000, [0.0; 2], |n| gain(n, repeat)),
        Case::new("gain_vma_change", 1000, [0.0; 2], |n| gain(n, remap)),
    ]);
    cases
}

type Build = unsafe extern "C" fn(size: usize, bytes: &mut usize) -> *mut c_void;
type Step = unsafe extern "C" fn(*mut c_void, id: usize, random: &mut u64, count: usize) -> bool;

/// A structure in C, which is never freed.
struct Peer {
    state: *mut c_void,
    step: Step,
    bytes_each: f64,
}

// SAFETY: each step takes the locks that it needs.
unsafe impl Sync for Peer {}

impl Contender for Peer {
    fn step(&self, worker: &mut Worker) -> usize {
        // SAFETY: the state is of the kind that the step takes, and has room for this worker.
        let passed = unsafe { (self.step)(self.state, worker.id, &mut worker.random, STEP) };
        assert!(passed, "a check has failed in Linux's structure");
        STEP
    }

    fn bytes_each(&self) -> Option<f64> {
        Some(self.bytes_each)
    }
}

/// `ours`, and the peer that the C functions `build` and `step` make.
fn versus(
    ours: Box<dyn Contender>,
    name: &'static str,
    build: &str,
    step: &str,
    size: usize,
) -> Vec<Named> {
    let (library, mut bytes) = (PEERS.get().expect("the case can run"), 0);
    // SAFETY: `peers.c` defines both with these types, and the library stays open.
    let (state, step) = unsafe {
        let build = library.get::<Build>(build.as_bytes()).unwrap();
        (build(size, &mut bytes), *library.get::<Step>(step.as_bytes()).unwrap())
    };
    assert!(!state.is_null(), "Linux's structure has refused its contents");
    let peer = Peer { state, step, bytes_each: bytes as f64 / size as f64 };
    vec![("smp-mm", ours), (name, Box::new(peer))]
}

/// Each cached page has a free index after it for each thread, which puts a page of its own there
/// and takes it out again.
struct Updates {
    pages: usize,
    cache: PageCache<Bench>,
    table: &'static FrameTable<Bench>,
}

impl Updates {
    fn boxed(pages: usize) -> Box<dyn Contender> {
        let (cache, table) = (PageCache::new(&ON_SLABS, 0), table(pages + THREADS));
        for n in 0..pages {
            cache.insert(n * (1 + THREADS), table.claim(n, 0).unwrap()).unwrap();
        }
        Box::new(Self { pages, cache, table })
    }
}

impl Contender for Updates {
    fn step(&self, worker: &mut Worker) -> usize {
        let mut page = self.table.claim(self.pages + worker.id, 0).unwrap();
        for _ in 0..STEP {
            let index = worker.below(self.pages) * (1 + THREADS) + 1 + worker.id;
            self.cache.insert(index, page).unwrap();
            page = self.cache.remove(index).unwrap();
            assert_eq!(*page.data(), self.pages + worker.id);
        }
        STEP
    }

    fn verify(&mut self) {
        assert_eq!(self.cache.frames(), self.pages);
    }
}

/// One step on a space.
type Job = fn(&Vmas, &mut Worker);

struct Vmas {
    space: AddressSpace<Region, Host>,
    size: usize,
    job: Job,
    bytes: usize,
}

impl Vmas {
    fn boxed(size: usize, job: Job, rcu: Domain) -> Box<dyn Contender> {
        let space = AddressSpace::with_options(rcu, Options::new().max_vmas(size + THREADS));
        let ((), bytes) = weigh(|| {
            for (n, range) in (0..size).map(|n| (n, region(n, VMA_PAGES))) {
                space.write().map(range.start, range.len(), Region(n)).unwrap();
            }
        });
        Box::new(Self { space, size, job, bytes })
    }

    #[inline(always)]
    fn find(&self, n: usize, offset: usize) {
        assert_eq!(self.space.fault(region(n, VMA_PAGES).start + offset).unwrap().0, n);
    }

    /// A random VMA that no other thread picks.
    #[inline]
    fn own(&self, worker: &mut Worker) -> usize {
        worker.below(self.size / THREADS) * THREADS + worker.id
    }
}

impl Contender for Vmas {
    fn step(&self, worker: &mut Worker) -> usize {
        (self.job)(self, worker);
        STEP
    }

    fn bytes_each(&self) -> Option<f64> {
        Some(self.bytes as f64 / self.size as f64)
    }
}

fn lookup(vmas: &Vmas, worker: &mut Worker) {
    (0..STEP).for_each(|_| vmas.find(worker.below(vmas.size), 5000));
}

fn repeat(vmas: &Vmas, worker: &mut Worker) {
    let n = vmas.own(worker);
    (0..STEP).for_each(|done| vmas.find(n, done % VMA_PAGES * 4096));
}

fn remap(vmas: &Vmas, worker: &mut Worker) {
    for _ in 0..STEP {
        let (start, mut removed) = (region(vmas.own(worker), VMA_PAGES).end + 4096, 0);
        vmas.space.write().map(start, 4096, Region(usize::MAX)).unwrap();
        vmas.space.write().unmap(start, 4096, |_, _| removed += 1).unwrap();
        assert_eq!(removed, 1);
    }
}

fn maple(size: usize, job: Job, step: &str) -> Vec<Named> {
    versus(Vmas::boxed(size, job, &ON_SLABS), "maple tree", "address_space", step, size)
}

fn gain(size: usize, job: Job) -> Vec<Named> {
    vec![("smp-mm", Vmas::boxed(size, job, &RCU)), ("Rcu::new", Vmas::boxed(size, job, &SYMMETRIC))]
}

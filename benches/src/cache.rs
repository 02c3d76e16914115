// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page-cache hits: find a random page, take a reference, read it, and drop the reference.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;
use smp_mm::page::Page;
use smp_mm::page_cache::PageCache;
use smp_mm::PageRef;

use crate::kernel::{table, weigh, Bench, Domain, RCU, SYMMETRIC};
use crate::measure::{Case, Contender, Named, Worker, STEP};

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for size in [4096, 262_144] {
        cases.push(Case::new("cache_hit", size, [1.4, 1.5], concurrent_maps));
        cases.push(Case::new("cache_hit_locked", size, [3.0, 5.0], locked_map));
        cases.push(Case::new("bound_cache", size, [0.0; 2], without_lookup));
    }
    let gain = |size| vec![("smp-mm", hits(size, &RCU)), ("Rcu::new", hits(size, &SYMMETRIC))];
    cases.push(Case::new("gain_cache", 4096, [0.0; 2], gain));
    let tenfold = |size: usize| vec![ours("smp-mm", size), ours("ours at a tenth", size / 10)];
    cases.push(Case::new("scale_cache", 2_621_440, [0.0; 2], tenfold).only(1));
    cases
}

/// `get` returns the data of a page, read under a reference.
struct Hits<F> {
    pages: usize,
    get: F,
    bytes_each: Option<f64>,
}

impl<F: Fn(usize) -> Option<usize> + Sync> Contender for Hits<F> {
    fn step(&self, worker: &mut Worker) -> usize {
        for _ in 0..STEP {
            let index = worker.below(self.pages);
            assert_eq!((self.get)(index), Some(index));
        }
        STEP
    }

    fn bytes_each(&self) -> Option<f64> {
        self.bytes_each
    }
}

fn ours(name: &'static str, pages: usize) -> Named {
    (name, hits(pages, &RCU))
}

/// Our side of a hit among `pages` pages.
pub fn hits(pages: usize, rcu: Domain) -> Box<dyn Contender> {
    let table = table(pages);
    let (cache, tree) = weigh(|| {
        let cache = PageCache::new(rcu, 0);
        (0..pages).for_each(|index| cache.insert(index, table.claim(index, 0).unwrap()).unwrap());
        cache
    });
    let get = move |index| cache.get(index).ok().map(|page| *page.data());
    let bytes_each = Some(size_of::<Page<Bench>>() as f64 + tree as f64 / pages as f64);
    Box::new(Hits { pages, get, bytes_each })
}

/// With its `Arc`'s counts, it is as large as our descriptor.
type Descriptor = Arc<[usize; 6]>;

fn descriptors(pages: usize) -> impl Iterator<Item = (usize, Descriptor)> {
    (0..pages).map(|index| (index, Arc::new([index; 6])))
}

fn peer(
    name: &'static str,
    pages: usize,
    get: impl Fn(usize) -> Option<Descriptor> + Sync + 'static,
) -> Named {
    let get = move |index| get(index).map(|page| page[0]);
    (name, Box::new(Hits { pages, get, bytes_each: None }))
}

/// Each has room for every page, and a fast hash in place of its default.
fn concurrent_maps(pages: usize) -> Vec<Named> {
    let papaya = papaya::HashMap::with_capacity_and_hasher(pages, FxBuildHasher);
    let scc = scc::HashIndex::with_capacity_and_hasher(pages, FxBuildHasher);
    let quick =
        quick_cache::sync::Cache::<_, _, _, _, quick_cache::sync::DefaultLifecycle<_, _>>::with(
            2 * pages,
            4 * pages as u64,
            quick_cache::UnitWeighter,
            FxBuildHasher,
            Default::default(),
        );
    descriptors(pages)
        .for_each(|(index, page)| assert!(papaya.pin().insert(index, page).is_none()));
    descriptors(pages).for_each(|(index, page)| scc.insert_sync(index, page).unwrap());
    descriptors(pages).for_each(|(index, page)| quick.insert(index, page));
    vec![
        ours("smp-mm", pages),
        peer("papaya", pages, move |index| papaya.pin().get(&index).cloned()),
        peer("scc", pages, move |index| scc.peek_with(&index, |_, page| Arc::clone(page))),
        peer("quick_cache", pages, move |index| quick.get(&index)),
    ]
}

/// The most that any cache with a count in each page could reach: no lookup at all.
fn without_lookup(pages: usize) -> Vec<Named> {
    #[repr(align(64))]
    struct Counted(PageRef, usize);

    let table: Vec<_> = (0..pages).map(|index| Counted(PageRef::new(1), index)).collect();
    let get = move |index: usize| {
        let Counted(refs, data) = &table[index];
        let data = refs.get_speculative().ok().map(|()| *data);
        data.filter(|_| !refs.put())
    };
    let mut contenders = concurrent_maps(pages);
    contenders[0] = ("PageRef alone", Box::new(Hits { pages, get, bytes_each: None }));
    contenders
}

fn locked_map(pages: usize) -> Vec<Named> {
    let map = spin::RwLock::new(descriptors(pages).collect::<BTreeMap<_, _>>());
    let get = move |index| map.read().get(&index).cloned();
    vec![ours("smp-mm", pages), peer("spin RwLock, BTreeMap", pages, get)]
}

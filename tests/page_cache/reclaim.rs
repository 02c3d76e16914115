// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim, and the swap cache.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use smp_mm::lru::LruList;
use smp_mm::page_cache::{CacheError, Location, ReclaimHooks, ReclaimReport, SwapCache};

use crate::fixture::{assert_panics, indices, read, write, Locked, Machine};
use crate::support::{assert_unmasked, Handle, TestKernel};

/// Runs in every hook, with its name.
type Spy<'a> = Box<dyn FnMut(&str, &Locked) + 'a>;

/// A kernel's side of reclaim.
#[derive(Default)]
struct Hooks<'a> {
    /// By cache and index.
    disk: BTreeMap<(u64, usize), u64>,
    disk_is_broken: bool,
    /// Page-table entries, each with its hardware dirty bit.
    mapped: Vec<(Handle, bool)>,
    /// The value of a page that the hardware keeps seeing accessed.
    hot: Option<u64>,
    swap: Option<&'a SwapCache<TestKernel>>,
    spy: Option<Spy<'a>>,
}

impl Hooks<'_> {
    fn called(&mut self, hook: &str, page: &Locked) {
        assert_unmasked(hook);
        self.spy.iter_mut().for_each(|spy| spy(hook, page));
    }
}

impl ReclaimHooks<TestKernel> for Hooks<'_> {
    fn was_accessed(&mut self, page: &Locked) -> bool {
        self.called("was_accessed", page);
        self.hot == Some(read(page))
    }

    fn add_to_swap(&mut self, page: &Locked) {
        self.called("add_to_swap", page);
        self.swap.inspect(|swap| swap.add(read(page) as usize, page).unwrap());
    }

    fn unmap(&mut self, page: &Locked, _: Location) {
        self.called("unmap", page);
        if let Some(at) = self.mapped.iter().position(|(entry, _)| entry == &**page) {
            self.mapped.remove(at).1.then(|| page.mark_dirty());
        }
    }

    fn write_back(&mut self, page: &Locked, at: Location) -> bool {
        self.called("write_back", page);
        assert_eq!(page.location().unwrap_or(at), at);
        if !self.disk_is_broken {
            self.disk.insert((at.cache, at.index), read(page));
        }
        !self.disk_is_broken
    }
}

fn reclaim(machine: Machine, frames: usize, hooks: &mut Hooks<'_>) -> ReclaimReport {
    let report = machine.lru.reclaim(frames, hooks);
    assert_eq!(report.scanned, report.freed + report.skipped());
    report
}

#[test]
fn reclaim_frees_as_many_of_the_coldest_as_asked_in_batches() {
    let (machine, cache) = Machine::with_cache(100);
    machine.populate(&cache, 0..100);
    assert_eq!(reclaim(machine, 0, &mut Hooks::default()), ReclaimReport::default());
    let report = reclaim(machine, 70, &mut Hooks::default());
    assert_eq!((report.scanned, report.freed, report.written), (70, 70, 0));
    assert_eq!(indices(cache.range(..)), Vec::from_iter(70..100));
    assert_eq!(machine.memory.table.kernel().batches.load(Relaxed), 3);
    assert_eq!(reclaim(machine, usize::MAX, &mut Hooks::default()).freed, 30);
    assert_eq!(reclaim(machine, 1, &mut Hooks::default()), ReclaimReport::default());
}

#[test]
fn an_accessed_page_gets_a_second_chance_and_no_third() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..4);
    cache.get(0).unwrap().mark_accessed();
    let mut hooks = Hooks { hot: Some(1), ..Hooks::default() };
    let report = reclaim(machine, 2, &mut hooks);
    assert_eq!((report.referenced, report.freed), (2, 2));
    assert_eq!(indices(cache.range(..)), [0, 1]);
    assert_eq!(reclaim(machine, 2, &mut hooks).freed, 1);
    assert_eq!(indices(cache.range(..)), [1]);
}

#[test]
fn reclaim_gives_up_on_pages_that_it_cannot_free_and_says_why() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..3);
    let (locked, held, anonymous) = (cache.get(0).unwrap().lock(), cache.get(1), machine.page(0));
    cache.get(2).unwrap().mark_dirty();
    machine.lru.add(&anonymous).unwrap();
    let report = reclaim(machine, 4, &mut Hooks { disk_is_broken: true, ..Hooks::default() });
    assert_eq!([report.locked, report.held, report.dirty, report.unbacked], [1; 4]);
    assert_eq!((report.freed, report.written, indices(cache.dirty(..))), (0, 0, vec![2]));

    drop((locked, held, anonymous));
    let report = reclaim(machine, 4, &mut Hooks::default());
    assert_eq!((report.freed, report.written, machine.memory.in_use()), (3, 1, 0));
}

#[test]
fn a_page_that_was_written_through_a_mapping_is_unmapped_and_then_written_back() {
    let (machine, cache) = Machine::with_cache(4);
    let page = machine.compound(2, 42);
    cache.insert(8, page.clone()).unwrap();
    machine.lru.add(&page).unwrap();
    let mut hooks = Hooks { mapped: vec![(page, true)], ..Hooks::default() };
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.freed, report.written, machine.memory.in_use()), (4, 4, 0));
    assert_eq!(hooks.disk, [((1, 8), 42)].into());
}

#[test]
fn a_page_that_is_written_during_its_write_back_is_written_again() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    cache.get(0).unwrap().mark_dirty();
    let spy = |hook: &str, page: &Locked| {
        if hook == "write_back" && read(page) == 0 {
            write(page, 1);
            page.mark_dirty();
        }
    };
    let report = reclaim(machine, 1, &mut Hooks { spy: Some(Box::new(spy)), ..Hooks::default() });
    assert_eq!((report.dirty, report.written, report.freed), (1, 2, 1));
}

#[test]
fn a_hook_that_panics_loses_no_page_and_no_write() {
    for victim in ["was_accessed", "unmap", "write_back"] {
        let (machine, cache) = Machine::with_cache(8);
        machine.populate(&cache, 0..8);
        cache.get(3).unwrap().mark_dirty();
        let spy = |hook: &str, page: &Locked| assert!(hook != victim || read(page) != 3);
        let mut hooks = Hooks { spy: Some(Box::new(spy)), ..Hooks::default() };
        assert_panics(|| reclaim(machine, 8, &mut hooks));
        assert_eq!((machine.memory.in_use(), indices(cache.dirty(..))), (5, vec![3]));
        let report = reclaim(machine, 8, &mut Hooks::default());
        assert_eq!((report.freed, report.written), (5, 1));
    }
}

#[test]
fn a_hook_may_drop_the_cache_or_reclaim() {
    for moment in ["was_accessed", "unmap", "write_back"] {
        let (machine, cache) = Machine::with_cache(40);
        machine.populate(&cache, 0..40);
        cache.range(..).for_each(|entry| entry.unwrap().1.mark_dirty());
        let mut cache = Some(cache);
        let spy = |hook: &str, _: &Locked| {
            if let Some(_dropped) = cache.take_if(|_| hook == moment) {
                assert_eq!(reclaim(machine, 2, &mut Hooks::default()).freed, 2);
            }
        };
        reclaim(machine, 40, &mut Hooks { spy: Some(Box::new(spy)), ..Hooks::default() });
        machine.assert_all_free();
        assert_eq!(machine.lru.frames(LruList::Active) + machine.lru.frames(LruList::Inactive), 0);
    }
}

#[test]
fn an_anonymous_page_goes_out_to_swap_and_comes_back() {
    let machine = Machine::new(1);
    let (swap, page) = (SwapCache::new(machine.rcu, 9), machine.memory.alloc());
    write(&page, 33);
    machine.lru.add(&page).unwrap();
    let mut hooks = Hooks { swap: Some(&swap), mapped: vec![(page, false)], ..Hooks::default() };
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.written, report.freed, swap.frames()), (1, 1, 0));

    let swap_in = |page: &Locked| {
        let at = page.location().filter(|at| at.swap).ok_or("not in swap")?;
        write(page, hooks.disk[&(at.cache, at.index)] + 1);
        Ok::<(), &str>(())
    };
    assert_eq!(read(&swap.get_or_fill(33, || Ok(machine.page(0)), swap_in).unwrap()), 34);
}

#[test]
fn a_swap_slot_takes_one_page_and_a_page_one_slot() {
    let machine = Machine::new(2);
    let swap = SwapCache::new(machine.rcu, 9);
    let [page, other] = [(); 2].map(|()| machine.memory.alloc().lock());
    assert_eq!(swap.add(5, &page), Ok(()));
    assert_eq!(swap.add(6, &page), Err(CacheError::Owned));
    assert_eq!(swap.add(5, &other), Err(CacheError::Occupied));
    assert!(other.ref_count() == 1 && !other.is_dirty() && !other.is_uptodate());
    // A fault before the write-out finds the page itself.
    assert_eq!(swap.get_or_fill(5, || Err(()), |_| Err(())), Ok(page.unlock()));
    assert_eq!(swap.evict(5), Err(CacheError::Dirty));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe calls in orders that no kernel should make.

use std::cell::Cell;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::{mem, ptr, thread};

use smp_mm::lru::{Lru, LruList};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page};
use smp_mm::page_cache::{CacheError, Location, PageCache, PendingWrite, ReclaimHooks};
use smp_mm::{sync::Rcu, Host, ListHead, PageRef, Platform};

use crate::fixture::{read, wait_until, Machine};
use crate::support::{keep, Handle, Heap};

#[test]
fn a_cache_may_be_dropped_while_its_pages_are_locked_dirty_or_isolated() {
    let (machine, cache) = Machine::with_cache(101);
    machine.populate(&cache, 0..100);
    machine.lru.drain();
    let isolated = machine.lru.isolate(LruList::Inactive, 10);
    let mut locked = cache.get(50).unwrap().lock();
    locked.mark_dirty();
    let migrated = locked.migrate(&machine.memory.alloc(), |_, _| drop(cache));
    assert_eq!(migrated, Err(CacheError::Absent));
    assert_eq!((machine.memory.in_use(), machine.heap.bytes()), (11, 0));

    assert!(locked.location().is_none() && locked.clear_dirty());
    locked.mark_dirty();
    assert_eq!(locked.evict(), Err(CacheError::Absent));
    drop((locked, isolated));
    machine.assert_all_free();
}

#[test]
fn dropping_a_cache_waits_for_no_reader() {
    let (machine, cache) = Machine::with_cache(2000);
    // More nodes than may wait for a grace period.
    machine.populate(&cache, (0..2000).map(|n| n * 64));
    let _reader = machine.rcu.read();
    let dropper = thread::spawn(|| drop(cache));
    wait_until(|| dropper.is_finished());
    assert_eq!((machine.memory.in_use(), machine.heap.bytes()), (0, 0));
}

#[test]
fn a_truncate_frees_what_it_has_taken_before_it_sleeps() {
    let (machine, cache) = Machine::with_cache(4);
    machine.populate(&cache, 0..4);
    thread::scope(|scope| {
        let needs_memory = cache.get(3).unwrap().lock();
        let truncate = scope.spawn(|| cache.truncate(..));
        wait_until(|| machine.memory.try_alloc(0).is_some());
        drop(needs_memory);
        assert_eq!(truncate.join().unwrap(), Ok(4));
    });
}

#[test]
fn forgotten_iterators_and_locks_leak_only_their_pages() {
    let (machine, cache) = Machine::with_cache(20);
    machine.populate(&cache, 0..20);
    let mut pages = cache.range(..);
    mem::forget(pages.next());
    mem::forget(pages);
    mem::forget(cache.get(19).unwrap().lock());
    assert_eq!([0, 19].map(|at| cache.evict(at)), [Err(CacheError::Held), Err(CacheError::Locked)]);
    drop(cache);
    assert!(machine.rcu.try_synchronize());
    assert_eq!((machine.memory.in_use(), machine.heap.bytes()), (16, 0));
}

/// As forgetting `count` clones, which takes many seconds.
fn leak_references(page: &Handle, count: u32) {
    // SAFETY: a handle is a transparent reference to its descriptor, which is `repr(C)` and starts
    // with a list node and then the count.
    let refs = unsafe { &*ptr::from_ref(page).cast::<*const ListHead>().read().add(1).cast() };
    assert_eq!(PageRef::count(refs), page.ref_count());
    refs.get_many(count).unwrap();
}

#[test]
fn a_page_at_its_reference_limit_is_an_error_to_every_lookup() {
    let (machine, cache) = Machine::with_cache(2);
    machine.populate(&cache, 0..2);
    let page = cache.get(1).unwrap();
    page.mark_dirty();
    leak_references(&page, PageRef::MAX - 2);
    assert_eq!(cache.get(1), Err(CacheError::Overflow));
    assert!(cache.range(..).eq([Ok((0, cache.get(0).unwrap())), Err(CacheError::Overflow)]));
    assert!(cache.dirty(..).eq([Err(CacheError::Overflow)]));
    assert_eq!(cache.truncate(..), Err(CacheError::Overflow));
    assert_eq!((page.ref_count(), cache.frames()), (PageRef::MAX, 1));
}

#[test]
fn with_data_mut_never_freezes_a_page_that_a_lookup_can_find() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [0]);
    assert_eq!(cache.get(0).unwrap().with_data_mut(|_| ()), None);
    let mut page = cache.evict(0).unwrap();
    assert_eq!(page.with_data_mut(|_| cache.get(0)), Some(Err(CacheError::Absent)));
}

#[test]
fn pages_cross_between_tables_and_rcu_domains() {
    let ((here, cache), (there, other)) = (Machine::with_cache(1), Machine::with_cache(1));
    here.populate(&cache, [4096]);
    there.populate(&other, [64]);
    let (ours, theirs) = (cache.remove(4096).unwrap(), other.remove(64).unwrap());
    cache.insert(0, theirs).unwrap();
    other.insert(0, ours).unwrap();
    assert_eq!([&cache, &other].map(|cache| read(&cache.evict(0).unwrap())), [64, 4096]);
    drop((cache, other));
    [here, there].into_iter().for_each(Machine::assert_all_free);
}

thread_local! {
    /// How many calls of a [`Faulty`] hook succeed before one panics.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
    static BATCHES: Cell<bool> = const { Cell::new(false) };
}

/// A platform and kernel whose hooks panic on request, and whose CPU numbers are nonsense.
struct Faulty;

fn burn() {
    if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
        std::panic::resume_unwind(Box::new("a hook panics"));
    }
}

impl ReclaimHooks<Self> for Faulty {
    fn batches(&self) -> bool {
        BATCHES.get()
    }

    fn was_accessed(&mut self, _: &LockedPage<Self>) -> bool {
        burn();
        false
    }

    fn add_to_swap(&mut self, _: &LockedPage<Self>) {
        burn();
    }

    fn unmap(&mut self, _: &LockedPage<Self>, _: Location) {
        burn();
    }

    fn flush(&mut self) {
        burn();
    }

    fn may_write(&mut self, _: &LockedPage<Self>, at: Location) -> bool {
        burn();
        at.index != 5
    }

    fn start_write(&mut self, write: PendingWrite<Self>) -> Option<PendingWrite<Self>> {
        burn();
        if write.location().index != 6 {
            return Some(write);
        }
        write.finish(true);
        None
    }

    fn write_back(&mut self, _: &LockedPage<Self>, at: Location) -> bool {
        burn();
        at.index != 7
    }
}

impl Platform for Faulty {
    type Guard = ();

    fn enter() {
        burn();
    }

    fn cpu() -> usize {
        burn();
        fastrand::usize(..)
    }

    fn relax() {
        Host::relax();
    }
}

impl Kernel for Faulty {
    type Platform = Self;
    type PageData = ();

    fn release(&self, _: Frames) {
        burn();
    }
}

type Table = &'static FrameTable<Faulty>;

/// Makes every kind of call on `cache`, and at last drops it.
fn use_every_call(table: Table, lru: &'static Lru<Faulty>, cache: &mut Option<PageCache<Faulty>>) {
    let file = cache.as_ref().unwrap();
    let claim = || table.pfns().find_map(|pfn| table.claim(pfn, 0).ok());
    let get = |index| file.get(index).unwrap();
    for index in (0..10).chain([64, 4096]) {
        let fill = |page: &LockedPage<Faulty>| (burn(), lru.add(page)).1;
        file.get_or_fill(index, || Ok(claim().unwrap()), fill).unwrap().mark_dirty();
    }
    assert!(file.get_or_fill(99, || Ok(claim().unwrap()), |_| Err(())).is_err());
    file.attach(1_u8).unwrap();
    assert_eq!(get(0).file::<u8>().as_deref(), Some(&1));
    get(0).lock().migrate(&claim().unwrap(), |_, _| burn()).unwrap();
    let write = |_: &LockedPage<Faulty>| {
        burn();
        Ok::<(), ()>(())
    };
    get(64).lock().write_back(write).unwrap();
    file.evict(64).unwrap();
    file.fsync(..2, |_| burn(), |write| (burn(), write.finish(true)).0).unwrap();
    get(1).mark_accessed();
    get(2).set_unevictable(true);
    let (held, locked, anonymous) = (get(3), get(4).lock(), file.remove(9).unwrap());
    lru.allocate(1, &mut Faulty, || None::<()>).unwrap_err();
    get(2).set_unevictable(false);
    drop((held, locked, anonymous));
    file.truncate_with(..3, |_, _| burn()).unwrap();
    file.truncate(..5).unwrap();
    drop(cache.take());
}

#[test]
fn a_panic_in_any_hook_leaves_the_cache_whole() {
    let heap = Heap::kept();
    let rcu = keep(Rcu::<Faulty>::new(heap));
    let table = keep(FrameTable::new(Faulty, 0, keep([const { Page::new(()) }; 14])));
    let lru = keep(Lru::new());
    // Returns whether a hook panicked.
    let scenario = |fuse: usize| {
        let mut cache = Some(PageCache::new(rcu, 0));
        FUSE.set(Some(fuse));
        let work = AssertUnwindSafe(|| use_every_call(table, lru, &mut cache));
        let panicked = catch_unwind(work).is_err();
        assert_eq!(panicked, FUSE.take().is_none(), "only the hook panics");
        if let Some(cache) = cache {
            let dirty = Vec::from_iter(cache.dirty(..).map(|entry| entry.unwrap().0));
            for (index, page) in cache.range(..).map(Result::unwrap) {
                assert_eq!(page.location().map(|at| at.index), Some(index));
                assert!(page.ref_count() == 2 && !page.is_locked(), "hook call {fuse}");
                assert!(page.is_uptodate() && page.is_dirty() == dirty.contains(&index));
                assert!(page.lru_list().is_some() || page.is_unevictable(), "hook call {fuse}");
            }
            assert_eq!(Ok(cache.frames()), cache.try_truncate(..));
        }
        assert!(rcu.try_synchronize() && lru.reclaim(1, &mut Faulty).exhausted());
        assert!(table.pfns().all(|pfn| table.claim(pfn, 0).is_ok()), "hook call {fuse} leaks");
        assert_eq!(heap.bytes(), 0, "hook call {fuse} leaks");
        panicked
    };
    for batches in [false, true] {
        BATCHES.set(batches);
        assert!((0..).take_while(|&fuse| scenario(fuse)).count() > 300);
    }
}

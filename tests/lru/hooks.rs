// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform that lies or panics, and a release hook that re-enters or panics.

use std::cell::Cell;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{mem, thread};

use lock_api::{RwLockReadGuard, RwLockWriteGuard};
use smp_mm::intrusive::List;
use smp_mm::lru::{Lru, LruList};
use smp_mm::page::{release_pages, FrameTable, Frames, Kernel, Page, PageHandle};
use smp_mm::sync::{IrqMutex, Rcu, TwoModeLock, VmLock};
use smp_mm::{Host, Platform, WaitWord};

use crate::fixtures::{batch_of, for_setups, ids, items, wait_until, ByLink};
use crate::support::{assert_aborts, assert_panics, keep};

const FAILURE: &str = "the hook fails";

thread_local! {
    /// How many more calls of `enter`, `cpu` and a guard's drop succeed on this thread.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
    static RELEASE_FAILS: Cell<bool> = const { Cell::new(false) };
}

fn burn() {
    let left = FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1)));
    assert!(left != Some(0), "{FAILURE}");
}

/// Runs `test` with the first hook call failing, then the second, and so on until none fails. It
/// passes the calls that may fail to the function that it is given.
fn for_each_failure(test: impl Fn(&dyn Fn(&dyn Fn()))) {
    for calls in 0.. {
        let failed = Cell::new(false);
        test(&|body| {
            FUSE.set(Some(calls));
            failed.set(catch_unwind(AssertUnwindSafe(body)).is_err());
            assert_eq!(FUSE.take().is_none(), failed.get(), "only the hook may panic");
        });
        if !failed.get() {
            assert!(calls > 0, "no hook was called");
            return;
        }
    }
}

/// Gives a new CPU number each time, and panics when the fuse burns down or anyone has to wait.
enum Hostile {}

struct Fused;

impl Drop for Fused {
    fn drop(&mut self) {
        burn();
    }
}

impl Platform for Hostile {
    type Guard = Fused;

    fn enter() -> Fused {
        burn();
        Fused
    }

    fn cpu() -> usize {
        burn();
        fastrand::usize(..) >> fastrand::u32(..usize::BITS)
    }

    fn relax() {
        panic!("{FAILURE}");
    }

    fn wait(_: WaitWord<'_>) {
        panic!("{FAILURE}");
    }
}

type Action = Box<dyn FnOnce(Frames) + Send>;

/// Counts releases, and runs `on_release` in the next one.
#[derive(Default)]
struct Reentrant {
    released: AtomicUsize,
    on_release: IrqMutex<Option<Action>, Host>,
}

impl Kernel for Reentrant {
    type Platform = Hostile;
    type PageData = ();

    fn release(&self, frames: Frames) {
        self.released.fetch_add(1, Relaxed);
        assert!(!RELEASE_FAILS.take(), "{FAILURE}");
        let action = self.on_release.lock().take();
        if let Some(action) = action {
            action(frames);
        }
    }
}

const PAGES: usize = 40;

/// A table whose pages are all claimed and on `lru`.
fn fill(
    lru: &'static Lru<Reentrant>,
) -> (&'static FrameTable<Reentrant>, Vec<PageHandle<Reentrant>>) {
    let pages = keep([const { Page::new(()) }; PAGES]);
    let table = keep(FrameTable::new(Reentrant::default(), 0, pages));
    let pages: Vec<_> = table.pfns().map(|pfn| table.claim(pfn, 0).unwrap()).collect();
    pages.iter().for_each(|page| lru.add(page).unwrap());
    lru.drain();
    (table, pages)
}

#[test]
fn a_panic_in_any_hook_call_leaves_a_list_whole() {
    for_each_failure(|may_fail| {
        let items = items::<40>();
        let list = pin!(List::<ByLink, Hostile>::new());
        let list = list.into_ref();
        may_fail(&|| {
            list.splice_front(batch_of(&items[1..]));
            list.push_front(&items[0]).unwrap();
            list.remove(&items[1]).unwrap();
            list.lock().cut_back(2);
            list.remove_many(&items);
        });
        let linked = ids(items.iter().filter(|item| item.link.is_linked()));
        assert_eq!(ids(list.try_lock().unwrap().iter()), linked);
    });
}

#[test]
fn a_panic_in_any_hook_call_leaves_an_lru_whole() {
    for_setups(|setup| {
        for_each_failure(|may_fail| {
            let lru = keep(Lru::with_locking(setup.locking));
            let (_, pages) = fill(lru);
            may_fail(&|| {
                lru.remove(&pages[0]).unwrap();
                lru.add_to(&pages[0], LruList::Active).unwrap();
                (0..2).for_each(|_| pages[1].mark_accessed());
                lru.rotate(&pages[2]).unwrap();
                lru.drain();
                lru.age(1);
                lru.isolate(LruList::Inactive, 35).next();
                lru.remove_many(&pages[4..]);
            });
            lru.drain();
            for list in [LruList::Inactive, LruList::Active] {
                let listed = pages.iter().filter(|page| page.lru_list() == Some(list)).count();
                assert_eq!(lru.frames(list), listed);
                assert_eq!(lru.isolate(list, usize::MAX).count(), listed);
            }
        });
    });
}

#[test]
fn a_release_hook_may_claim_the_frame_again_and_use_the_lru() {
    for_setups(|setup| {
        let lru = keep(Lru::with_locking(setup.locking));
        let (table, pages) = fill(lru);
        *table.kernel().on_release.lock() = Some(Box::new(move |frames| {
            let page = table.claim(frames.pfn(), 0).unwrap();
            lru.add(&page).unwrap();
            lru.drain();
            assert_eq!(lru.isolate(LruList::Inactive, usize::MAX).last(), Some(page));
        }));
        release_pages(pages);
        assert_eq!(table.kernel().released.load(Relaxed), PAGES + 1);
    });
}

#[test]
fn a_panic_in_the_release_hook_leaves_no_page_on_the_lru_or_claimed() {
    let lru = keep(Lru::new());
    let (table, pages) = fill(lru);
    RELEASE_FAILS.set(true);
    assert_panics(FAILURE, || release_pages(pages));
    assert_eq!(lru.frames(LruList::Inactive), 0);
    assert!(table.pfns().all(|pfn| table.claim(pfn, 0).is_ok()));
}

#[test]
fn a_panic_in_the_wait_for_a_page_lock_drops_only_that_handle() {
    let (_, mut pages) = fill(keep(Lru::new()));
    let locked = pages.remove(0).lock();
    assert_panics(FAILURE, || PageHandle::clone(&locked).lock());
    assert!(locked.is_locked() && locked.ref_count() == 1);
}

#[test]
fn a_panic_in_a_spin_aborts() {
    let mutex = IrqMutex::<(), Hostile>::new(());
    let _held = mutex.lock();
    assert_aborts("hooks::a_panic_in_a_spin_aborts", "must not panic", || mutex.lock());
}

// `unlocked` lends a guard's hold out and takes it back. If either step could unwind, the caller
// would keep a guard that holds nothing.

#[test]
fn a_panic_in_retaking_a_two_mode_lock_aborts() {
    let lock = TwoModeLock::<(), Hostile>::new(());
    let mut reader = lock.read();
    assert_aborts("hooks::a_panic_in_retaking_a_two_mode_lock_aborts", "must not panic", || {
        RwLockReadGuard::unlocked(&mut reader, || FUSE.set(Some(0)));
    });
}

#[test]
fn a_panic_in_retaking_a_vm_lock_to_read_aborts() {
    let lock = VmLock::<(), Hostile>::new(());
    let mut reader = lock.read();
    assert_aborts("hooks::a_panic_in_retaking_a_vm_lock_to_read_aborts", "must not panic", || {
        RwLockReadGuard::unlocked(&mut reader, || mem::forget(lock.write()));
    });
}

#[test]
fn a_panic_in_retaking_a_vm_lock_to_write_aborts() {
    let lock = VmLock::<(), Hostile>::new(());
    let mut writer = lock.write();
    assert_aborts("hooks::a_panic_in_retaking_a_vm_lock_to_write_aborts", "must not panic", || {
        RwLockWriteGuard::unlocked(&mut writer, || mem::forget(lock.read()));
    });
}

/// Panics in a wake-up.
enum Wakeless {}

static WAITS: AtomicUsize = AtomicUsize::new(0);

impl smp_mm::Wait for Wakeless {
    fn wait(_: WaitWord<'_>) {
        WAITS.fetch_add(1, Relaxed);
        thread::yield_now();
    }

    fn wake(_: usize) {
        assert!(thread::panicking(), "{FAILURE}");
    }
}

/// Requires an abort from `release`, which gets a lock and a function that makes a rival wait.
fn assert_wake_aborts(test: &str, release: impl FnOnce(&VmLock<(), Wakeless>, &dyn Fn())) {
    let lock = keep(VmLock::new(()));
    let start_rival = || {
        thread::spawn(|| mem::forget(lock.write()));
        wait_until(|| WAITS.load(Relaxed) != 0);
    };
    assert_aborts(test, "must not panic", || release(lock, &start_rival));
}

#[test]
fn a_panic_in_a_readers_wake_up_aborts() {
    assert_wake_aborts("hooks::a_panic_in_a_readers_wake_up_aborts", |lock, start_rival| {
        let _reader = lock.read();
        start_rival();
    });
}

#[test]
fn a_panic_in_a_writers_wake_up_aborts() {
    assert_wake_aborts("hooks::a_panic_in_a_writers_wake_up_aborts", |lock, start_rival| {
        let _writer = lock.write();
        start_rival();
    });
}

#[test]
fn a_panic_in_a_downgrades_wake_up_aborts() {
    assert_wake_aborts("hooks::a_panic_in_a_downgrades_wake_up_aborts", |lock, start_rival| {
        let writer = lock.write();
        start_rival();
        mem::forget(RwLockWriteGuard::downgrade(writer));
    });
}

#[test]
fn guards_dropped_outermost_first_still_exclude() {
    static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
    let (mutex, list) = (IrqMutex::<(), Host>::new(()), pin!(List::<ByLink, Host>::new()));
    let (first, held) = (RCU.read(), mutex.lock());
    let (locked, last) = (list.as_ref().lock(), RCU.read());
    let open =
        || [mutex.try_lock().is_some(), list.as_ref().try_lock().is_some(), RCU.try_synchronize()];
    drop(first);
    assert_eq!(open(), [false, false, false]);
    drop(held);
    assert_eq!(open(), [true, false, false]);
    drop(locked);
    assert_eq!(open(), [true, true, false]);
    drop(last);
    assert_eq!(open(), [true, true, true]);
}

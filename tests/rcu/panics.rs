// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform whose hooks panic.

use std::alloc::System;
use std::cell::Cell;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use smp_mm::address_space::AddressSpace;
use smp_mm::page::{FrameTable, Frames, Kernel, Page};
use smp_mm::page_cache::PageCache;
use smp_mm::sync::Rcu;
use smp_mm::{CpuBarrier, Platform, WaitWord};

use crate::fixture::{wait_until, Region, Waiting, PAGE};
use crate::support::{assert_aborts, keep};

thread_local! {
    /// How many more calls of `enter`, `cpu` and `is_exclusive` succeed. All later ones panic.
    static FUSE: Cell<usize> = const { Cell::new(usize::MAX) };
    static CPU: Cell<usize> = const { Cell::new(0) };
    static SECTIONS: Cell<usize> = const { Cell::new(0) };
    /// Whether the other hooks panic.
    static BROKEN: Cell<bool> = const { Cell::new(false) };
}

static HAS_WAITED: AtomicBool = AtomicBool::new(false);

fn burn() {
    FUSE.set(FUSE.get().checked_sub(1).unwrap_or_else(|| resume_unwind(Box::new(()))));
}

struct Faulty;

struct Guard;

impl Drop for Guard {
    fn drop(&mut self) {
        SECTIONS.set(SECTIONS.get() - 1);
        assert!(!BROKEN.take(), "the guard fails");
    }
}

impl Platform for Faulty {
    type Guard = Guard;

    fn enter() -> Guard {
        burn();
        SECTIONS.set(SECTIONS.get() + 1);
        Guard
    }

    fn cpu() -> usize {
        burn();
        CPU.get()
    }

    fn wait(_: WaitWord<'_>) {
        HAS_WAITED.store(true, Relaxed);
        thread::yield_now();
    }

    fn wake(_: usize) {
        assert!(!BROKEN.take(), "the wake-up fails");
    }
}

// SAFETY: one thread plays all the CPUs of each asymmetric domain here.
unsafe impl CpuBarrier for Faulty {
    fn barrier_on_all_cpus() {
        assert!(CPU.get() != 2, "the barrier fails");
    }

    fn is_exclusive(_: usize) -> bool {
        burn();
        true
    }
}

impl Kernel for Faulty {
    type Platform = Self;
    type PageData = ();

    fn release(&self, _: Frames) {}
}

fn table() -> &'static FrameTable<Faulty> {
    keep(FrameTable::new(Faulty, 0, keep([Page::new(())])))
}

#[test]
fn a_platform_that_starts_to_panic_loses_no_object_and_no_section() {
    for new in [Rcu::<Faulty>::new, Rcu::asymmetric] {
        for fuse in 0.. {
            let (rcu, waiting) = (new(&System), keep(Waiting::default()));
            CPU.set(1);
            drop(rcu.read());
            CPU.set(0);
            // The next is the last of a batch.
            (0..511).for_each(|_| waiting.defer(&rcu));
            let work = || {
                FUSE.set(fuse);
                drop([rcu.read(), rcu.read()]);
                waiting.defer(&rcu);
                // SAFETY: nobody else knows the object.
                assert!(unsafe { rcu.try_defer(waiting.object()) });
                let _ = rcu.try_synchronize();
                rcu.synchronize();
            };
            let finished = catch_unwind(AssertUnwindSafe(work)).is_ok();
            FUSE.set(usize::MAX);
            rcu.synchronize();
            assert_eq!((waiting.count(), SECTIONS.get()), (0, 0), "fuse {fuse}");
            if finished {
                assert!(fuse >= 12);
                break;
            }
        }
    }
}

#[test]
fn a_panic_at_the_end_of_a_faults_section_aborts() {
    let space = AddressSpace::new(keep(Rcu::<Faulty>::new(&System)));
    space.write().map(0, PAGE, Region).unwrap();
    assert_aborts(
        "panics::a_panic_at_the_end_of_a_faults_section_aborts",
        "must not panic",
        || {
            BROKEN.set(true);
            space.fault(0).is_ok()
        },
    );
}

#[test]
fn a_panic_at_the_end_of_a_lookups_section_aborts() {
    let cache = PageCache::new(keep(Rcu::new(&System)), 0);
    cache.insert(0, table().claim(0, 0).unwrap()).unwrap();
    assert_aborts(
        "panics::a_panic_at_the_end_of_a_lookups_section_aborts",
        "must not panic",
        || {
            BROKEN.set(true);
            cache.get(0).is_ok()
        },
    );
}

#[test]
fn a_panic_in_the_wake_up_for_a_page_aborts() {
    assert_aborts("panics::a_panic_in_the_wake_up_for_a_page_aborts", "must not panic", || {
        let page = table().claim(0, 0).unwrap();
        let _locked = page.clone().lock();
        thread::spawn(|| page.lock());
        wait_until(|| HAS_WAITED.load(Relaxed));
        BROKEN.set(true);
    });
}

#[test]
fn a_panic_in_the_barrier_aborts() {
    let rcu = Rcu::<Faulty>::asymmetric(&System);
    drop(rcu.read());
    CPU.set(2);
    assert_aborts("panics::a_panic_in_the_barrier_aborts", "must not panic", || rcu.synchronize());
}

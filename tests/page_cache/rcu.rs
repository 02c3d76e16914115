// SPDX-License-Identifier: MIT OR Apache-2.0

//! Grace periods, and how much waits for them.

use std::alloc::{GlobalAlloc, System};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use smp_mm::sync::{Rcu, RcuGuard, RcuHead};
use static_assertions::assert_not_impl_any;

use crate::fixture::wait_until;
use crate::support::{assert_unmasked, keep, set_cpu, Checked};

// A read section stays on its CPU, even where the platform's guard could leave it.
assert_not_impl_any!(RcuGuard<'static, Checked>: Send);

#[repr(C)]
struct Object {
    head: RcuHead,
    on_free: Box<dyn FnOnce() + Send>,
}

fn defer(rcu: &Rcu<Checked>, on_free: impl FnOnce() + Send + 'static) {
    unsafe fn free(head: NonNull<RcuHead>, _: &dyn GlobalAlloc) {
        assert_unmasked("a deferred free");
        // SAFETY: this is the box that `defer` leaked.
        (unsafe { Box::from_raw(head.cast::<Object>().as_ptr()) }.on_free)();
    }

    let object = Box::new(Object { head: RcuHead::new(free), on_free: Box::new(on_free) });
    // SAFETY: nobody else knows the object, which starts with its head.
    unsafe { rcu.defer(NonNull::from(Box::leak(object)).cast()) };
}

/// Counts objects that have been deferred and not yet freed.
#[derive(Default)]
struct Waiting(AtomicUsize);

impl Waiting {
    fn defer(&'static self, rcu: &Rcu<Checked>) {
        self.0.fetch_add(1, Relaxed);
        defer(rcu, || assert_ne!(self.0.fetch_sub(1, Relaxed), 0));
    }

    fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

fn domain() -> (Rcu<Checked>, &'static Waiting) {
    (Rcu::new(&System), keep(Waiting::default()))
}

/// Asks from another thread, since this one may be in a section.
fn grace_period_ends(rcu: &Rcu<Checked>) -> bool {
    thread::scope(|scope| scope.spawn(|| rcu.try_synchronize()).join().unwrap())
}

#[test]
fn a_grace_period_lasts_until_the_outermost_section_ends() {
    let (rcu, waiting) = domain();
    for cpu in [0, 63, 64, usize::MAX] {
        set_cpu(cpu);
        waiting.defer(&rcu);
        let mut sections = Vec::from_iter((0..5).map(|_| rcu.read()));
        while let Some(_innermost) = sections.pop() {
            assert!(!grace_period_ends(&rcu) && waiting.count() == 1);
        }
        assert!(grace_period_ends(&rcu) && waiting.count() == 0);
    }
}

#[test]
fn a_reader_that_shares_a_slot_outlasts_the_first() {
    let rcu = Rcu::<smp_mm::Host>::new(&System);
    let (first, second) = (rcu.read(), rcu.read());
    drop(first);
    assert!(!rcu.try_synchronize());
    drop(second);
    assert!(rcu.try_synchronize());
}

#[test]
fn readers_that_always_overlap_do_not_hold_up_a_grace_period() {
    let rcu = Rcu::<smp_mm::Host>::new(&System);
    thread::scope(|scope| {
        let mut section = rcu.read();
        let writer = scope.spawn(|| (0..20).for_each(|_| rcu.synchronize()));
        wait_until(|| {
            drop(std::mem::replace(&mut section, rcu.read()));
            writer.is_finished()
        });
    });
}

#[test]
fn a_reader_holds_up_only_its_own_domain() {
    let (rcu, other) = (domain().0, domain().0);
    let _section = other.read();
    assert!(grace_period_ends(&rcu) && !grace_period_ends(&other));
}

#[test]
fn with_idle_cpus_deferring_alone_keeps_under_32_waiting() {
    let (rcu, waiting) = domain();
    for cpu in 0..1000 {
        set_cpu(cpu);
        drop(rcu.read());
        waiting.defer(&rcu);
        assert!(waiting.count() < 32);
    }
    assert_ne!(waiting.count(), 0);
    drop(rcu);
    assert_eq!(waiting.count(), 0, "dropping the domain frees the rest");
}

#[test]
fn a_slow_reader_stops_the_writer_at_1024_waiting() {
    let (rcu, waiting) = domain();
    thread::scope(|scope| {
        let section = rcu.read();
        let writer = scope.spawn(|| (0..5000).for_each(|_| waiting.defer(&rcu)));
        wait_until(|| waiting.count() >= 1024);
        (0..100).for_each(|_| thread::yield_now());
        assert!(waiting.count() == 1024 && !writer.is_finished());
        drop(section);
    });
    assert!(waiting.count() < 32);
}

#[test]
fn a_deferred_function_may_use_the_domain_or_panic() {
    let (rcu, waiting) = domain();
    let rcu = keep(rcu);
    defer(rcu, move || {
        drop(rcu.read());
        rcu.synchronize();
        waiting.defer(rcu);
        panic!("in a deferred function");
    });
    crate::fixture::assert_panics(|| rcu.synchronize());
    assert_eq!(waiting.count(), 1);
    rcu.synchronize();
    assert_eq!(waiting.count(), 0);
}

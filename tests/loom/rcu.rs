// SPDX-License-Identifier: MIT OR Apache-2.0

//! The grace period: no reader that can see the old value outlasts it.

use std::alloc::{GlobalAlloc, System};
use std::ptr::NonNull;
use std::rc::Rc;

use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use smp_mm::sync::{Rcu, RcuHead};

use crate::kernel::{assert_unmasked, keep, set_cpu, Loom};
use crate::support::{bounded_model, model, race, Plain};

#[repr(C)]
struct Object {
    head: RcuHead,
    /// Freeing the object writes this.
    data: Plain,
}

struct World {
    rcu: Rcu<Loom>,
    /// Relaxed, so that all ordering comes from the domain.
    linked: AtomicBool,
    object: &'static Object,
}

impl World {
    fn new() -> Rc<Self> {
        unsafe fn free(head: NonNull<RcuHead>, _: &dyn GlobalAlloc) {
            assert_unmasked("a deferred free");
            // SAFETY: the head starts an `Object` that lasts for the schedule.
            unsafe { head.cast::<Object>().as_ref() }.data.increment();
        }

        let object = keep(Object { head: RcuHead::new(free), data: Plain::default() });
        Rc::new(Self { rcu: Rcu::new(&System), linked: AtomicBool::new(true), object })
    }

    /// Whether it found the object.
    fn read(&self) -> bool {
        let _section = self.rcu.read();
        self.linked.load(Relaxed).then(|| assert_eq!(self.object.data.get(), 0)).is_some()
    }

    fn unlink_and_wait(&self) -> bool {
        self.linked.store(false, Relaxed);
        self.rcu.synchronize();
        self.object.data.increment();
        true
    }

    fn unlink_and_defer(&self) -> bool {
        self.linked.store(false, Relaxed);
        // SAFETY: it is unlinked, lasts for the schedule, and is deferred once.
        unsafe { self.rcu.defer(NonNull::from(self.object).cast()) };
        self.object.data.get() == 1
    }
}

#[test]
fn a_grace_period_waits_for_a_first_reader() {
    let found = model(|| race(&World::new(), [World::read, World::unlink_and_wait])[0]);
    assert_eq!(found, [false, true]);
}

#[test]
fn a_grace_period_waits_for_a_nested_reader() {
    let found = model(|| {
        let read_nested = |world: &World| {
            // The outer section ends first, so that it protects nothing.
            let outer = world.rcu.read();
            let _inner = world.rcu.read();
            drop(outer);
            world.linked.load(Relaxed).then(|| world.object.data.get()).is_some()
        };
        race(&World::new(), [read_nested, World::unlink_and_wait])[0]
    });
    assert_eq!(found, [false, true]);
}

#[test]
fn a_grace_period_waits_for_two_cpus_that_share_a_slot() {
    let found = bounded_model(2, || {
        let read = |world: &World| {
            set_cpu(0);
            world.read()
        };
        let [first, second, _] = race(&World::new(), [read, read, World::unlink_and_defer]);
        (first, second)
    });
    assert_eq!(found, [(false, false), (false, true), (true, false), (true, true)]);
}

#[test]
fn a_deferred_free_waits_for_a_reader_of_either_phase() {
    let outcomes = model(|| {
        let world = World::new();
        let retire_after_an_advance = |world: &World| {
            let _ = world.rcu.try_synchronize();
            world.unlink_and_defer()
        };
        let outcome = race(&world, [World::read, retire_after_an_advance]);
        assert!(world.rcu.try_synchronize() && world.object.data.get() == 1);
        outcome
    });
    assert_eq!(outcomes, [[false, false], [false, true], [true, false], [true, true]]);
}

#[test]
fn a_grace_period_that_another_cpu_advances_still_waits() {
    let found = bounded_model(2, || {
        let advance = |world: &World| world.rcu.try_synchronize();
        race(&World::new(), [World::read, World::unlink_and_wait, advance])[0]
    });
    assert_eq!(found, [false, true]);
}

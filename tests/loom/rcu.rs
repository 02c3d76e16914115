// SPDX-License-Identifier: MIT OR Apache-2.0

//! The grace period: no reader that can see the old value outlasts it.

mod asymmetric;

pub use asymmetric::asymmetric_domain;

use std::alloc::{GlobalAlloc, System};
use std::cell::Cell;
use std::panic::{catch_unwind, AssertUnwindSafe};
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
    /// loom does not see this, so any thread may ask.
    is_freed: Cell<bool>,
}

/// Frees what is left in a domain, before the schedule's objects go.
struct Drain(&'static Rcu<Loom>);

impl Drop for Drain {
    fn drop(&mut self) {
        self.0.synchronize();
    }
}

struct World {
    rcu: &'static Rcu<Loom>,
    /// Relaxed, so that all ordering comes from the domain.
    linked: AtomicBool,
    object: &'static Object,
}

impl World {
    fn new() -> Rc<Self> {
        Self::in_domain(keep(Rcu::new(&System)))
    }

    fn in_domain(rcu: &'static Rcu<Loom>) -> Rc<Self> {
        unsafe fn free(head: NonNull<RcuHead>, _: &dyn GlobalAlloc) {
            assert_unmasked("a deferred free");
            // SAFETY: the head starts an `Object` that lasts for the schedule.
            let object = unsafe { head.cast::<Object>().as_ref() };
            object.data.increment();
            object.is_freed.set(true);
        }

        let object = keep(Object {
            head: RcuHead::new(free),
            data: Plain::default(),
            is_freed: false.into(),
        });
        keep(Drain(rcu));
        Rc::new(Self { rcu, linked: AtomicBool::new(true), object })
    }

    fn head(&self) -> NonNull<RcuHead> {
        NonNull::from(self.object).cast()
    }

    fn read(&self) -> bool {
        let _section = self.rcu.read();
        self.look()
    }

    /// Whether it found the object.
    fn look(&self) -> bool {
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
        unsafe { self.rcu.defer(self.head()) };
        self.object.is_freed.get()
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

/// The count holds 8 under loom.
#[test]
fn a_full_count_of_sections_panics_and_stays_right() {
    model(|| {
        let rcu = Rcu::<smp_mm::Host>::new(&System);
        let sections = [(); 1 + 8].map(|()| rcu.read());
        let refusal = catch_unwind(AssertUnwindSafe(|| rcu.read())).unwrap_err();
        assert_eq!(refusal.downcast_ref(), Some(&"Rcu misuse: too many read sections"));
        assert!(!rcu.try_synchronize());
        drop(sections);
        assert!(rcu.try_synchronize());
    });
}

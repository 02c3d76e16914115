// SPDX-License-Identifier: MIT OR Apache-2.0

//! Readers that enter with a plain store, and the barrier on all CPUs that makes up for it.
//!
//! The barrier lands on a reader either before its compiler fence or after it. So each CPU has a
//! word, on which the reader makes an acquire-release update where that fence is, and the barrier
//! makes one on every word. Whichever is second sees all that came before the first. The reader
//! gains no order against anything else, such as the writer's own full barriers.

use std::alloc::{GlobalAlloc, System};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use loom::sync::atomic::AtomicUsize;
use loom::sync::atomic::Ordering::{AcqRel, Relaxed};
use smp_mm::sync::{Rcu, RcuGuard};
use smp_mm::{CpuBarrier, Platform};

use super::World;
use crate::kernel::{assert_unmasked, keep, set_cpu, Loom};
use crate::support::{bounded_model, model, race};

const READER: usize = 0;
const WRITER: usize = 1;
/// The library has two slots under loom.
const SLOTLESS: usize = 2;

#[derive(Default)]
struct Machine {
    landings: [AtomicUsize; 2],
    /// Odd while the number `READER` is vacant. Each use is an update, as taking a lock is.
    vacancy: Option<AtomicUsize>,
    barriers: Cell<usize>,
}

std::thread_local! {
    static MACHINE: Cell<Option<&'static Machine>> = const { Cell::new(None) };
}

fn machine() -> &'static Machine {
    MACHINE.get().expect("the model has made a domain")
}

// SAFETY: see the top of this file. No model here gives two threads one number at once.
unsafe impl CpuBarrier for Loom {
    fn barrier_on_all_cpus() {
        assert_unmasked("a barrier");
        machine().barriers.set(machine().barriers.get() + 1);
        machine().landings.iter().for_each(|word| _ = word.fetch_add(1, AcqRel));
    }

    fn is_exclusive(_: usize) -> bool {
        true
    }

    fn is_vacant(cpu: usize) -> bool {
        let vacancy = machine().vacancy.as_ref();
        cpu == READER && vacancy.is_some_and(|word| word.fetch_add(0, AcqRel) % 2 == 1)
    }
}

fn domain(machine: Machine) -> &'static Rcu<Loom> {
    MACHINE.set(Some(keep(machine)));
    keep(Rcu::asymmetric(&System))
}

/// For a model of a layer above. Its sections have no half of the barrier, so it must free nothing
/// that a racing reader can reach.
pub fn asymmetric_domain(heap: &'static (dyn GlobalAlloc + Sync)) -> &'static Rcu<Loom> {
    MACHINE.set(Some(keep(Machine::default())));
    keep(Rcu::asymmetric(heap))
}

/// A world in which `READER` has read before, and so enters with a plain store.
fn warm(machine: Machine) -> Rc<World> {
    let world = World::in_domain(domain(machine));
    set_cpu(READER);
    drop(world.rcu.read());
    world
}

fn enter(rcu: &Rcu<Loom>) -> RcuGuard<'_, Loom> {
    let section = rcu.read();
    machine().landings[Loom::cpu()].fetch_add(1, AcqRel);
    section
}

fn read(world: &World) -> bool {
    set_cpu(READER);
    let _section = enter(world.rcu);
    world.look()
}

fn unlink_and_wait(world: &World) -> bool {
    set_cpu(WRITER);
    world.unlink_and_wait()
}

fn unlink_and_defer(world: &World) -> bool {
    set_cpu(WRITER);
    world.unlink_and_defer()
}

#[test]
fn a_grace_period_waits_for_a_plain_reader() {
    let outcomes = model(|| {
        let found = race(&warm(Machine::default()), [read, unlink_and_wait])[0];
        (found, machine().barriers.get())
    });
    assert_eq!(outcomes, [(false, 1), (true, 1)]);
}

#[test]
fn a_deferred_free_waits_for_a_plain_reader() {
    let outcomes = model(|| race(&warm(Machine::default()), [read, unlink_and_defer]));
    assert_eq!(outcomes, [[false, false], [false, true], [true, false], [true, true]]);
}

#[test]
fn the_start_of_a_section_shows_the_end_of_the_last() {
    let found = bounded_model(3, || {
        let read_twice = |world: &World| {
            let found = read(world);
            drop(world.rcu.read());
            found
        };
        race(&warm(Machine::default()), [read_twice, unlink_and_wait])[0]
    });
    assert_eq!(found, [false, true]);
}

#[test]
fn the_barrier_is_spared_only_for_a_cpu_that_has_never_read() {
    let outcomes = model(|| {
        let read_again = |world: &World| {
            set_cpu(READER);
            drop(world.rcu.read());
            read(world)
        };
        let world = World::in_domain(domain(Machine::default()));
        (race(&world, [read_again, unlink_and_defer])[0], machine().barriers.get())
    });
    assert_eq!(outcomes, [(false, 0), (false, 1), (true, 1)]);
}

#[test]
fn the_barrier_is_spared_only_while_a_number_is_vacant() {
    let outcomes = model(|| {
        let visit = |world: &World| {
            let toggle = || machine().vacancy.as_ref().unwrap().fetch_add(1, AcqRel);
            toggle();
            let found = read(world);
            toggle();
            found
        };
        let world = warm(Machine { vacancy: Some(AtomicUsize::new(1)), ..Machine::default() });
        (race(&world, [visit, unlink_and_defer])[0], machine().barriers.get())
    });
    assert_eq!(outcomes, [(false, 0), (false, 1), (true, 0), (true, 1)]);
}

#[test]
fn an_attempt_never_overtakes_a_plain_reader() {
    let outcomes = model(|| {
        let unlink_and_try = |world: &World| {
            set_cpu(WRITER);
            world.linked.store(false, Relaxed);
            // SAFETY: it is unlinked, lasts for the schedule, and is deferred once.
            assert!(unsafe { world.rcu.try_defer(world.head()) });
            world.rcu.try_synchronize()
        };
        (race(&warm(Machine::default()), [read, unlink_and_try]), machine().barriers.get())
    });
    assert_eq!(outcomes, [([false, false], 0), ([true, false], 0)]);
}

#[test]
fn a_barrier_admits_only_what_was_deferred_before_it() {
    let found = bounded_model(2, || {
        let defer_another = |world: &World| {
            set_cpu(SLOTLESS);
            World::in_domain(world.rcu).unlink_and_defer()
        };
        let world = warm(Machine::default());
        let found = race(&world, [defer_another, read, unlink_and_defer])[1];
        world.rcu.synchronize();
        assert_eq!(world.object.data.get(), 1);
        found
    });
    assert_eq!(found, [false, true]);
}

#[test]
fn a_cpu_without_a_slot_reads_beside_the_slots_owner() {
    let found = bounded_model(2, || {
        let read_slotless = |world: &World| {
            set_cpu(SLOTLESS);
            world.read()
        };
        let world = warm(Machine::default());
        let [first, second, _] = race(&world, [read, read_slotless, unlink_and_defer]);
        (first, second)
    });
    assert_eq!(found, [(false, false), (false, true), (true, false), (true, true)]);
}

#[test]
fn a_section_may_outlast_its_hold_on_the_number() {
    type State = (Rc<World>, RefCell<Option<RcuGuard<'static, Loom>>>);
    let found = bounded_model(2, || {
        let finish = |(world, section): &State| {
            let _section = section.take();
            world.look()
        };
        let take_over = |(world, _): &State| read(world);
        let write = |(world, _): &State| unlink_and_defer(world);
        let world = warm(Machine::default());
        let section = RefCell::new(Some(world.rcu.read()));
        race(&Rc::new((world, section)), [finish, take_over, write])[0]
    });
    assert_eq!(found, [false, true]);
}

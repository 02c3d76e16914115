// SPDX-License-Identifier: MIT OR Apache-2.0

//! A waiter spins through a short hold and a sleeper's waking, and sleeps through anything longer.

use std::alloc::System;
use std::cell::{Cell, RefCell};
use std::sync::mpsc;
use std::thread;

use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::sync::Rcu;
use smp_mm::{Platform, WaitWord};

use crate::fixture::PAGE;

/// What another thread does in this one's next sleep, or sooner after so many spins.
type Event = (usize, Box<dyn FnOnce()>);

thread_local! {
    static EVENT: RefCell<Option<Event>> = const { RefCell::new(None) };
    static SPINS: Cell<usize> = const { Cell::new(0) };
    static SLEEPS: Cell<usize> = const { Cell::new(0) };
}

/// Counts time in spins.
enum Scripted {}

fn happen(is_due: impl FnOnce(usize) -> bool) {
    if let Some((_, event)) = EVENT.with_borrow_mut(|it| it.take_if(|(spins, _)| is_due(*spins))) {
        event();
    }
}

impl Platform for Scripted {
    type Guard = ();

    fn enter() {}

    fn cpu() -> usize {
        0
    }

    fn relax() {
        SPINS.set(SPINS.get() + 1);
        happen(|spins| spins == SPINS.get());
    }

    fn wait(_: WaitWord<'_>) {
        SLEEPS.set(SLEEPS.get() + 1);
        happen(|_| true);
        thread::yield_now();
    }
}

/// How often `wait` sleeps, if `event` comes after `spins` spins.
fn sleeps(spins: usize, event: impl FnOnce() + 'static, wait: impl FnOnce()) -> usize {
    EVENT.set(Some((spins, Box::new(event))));
    SPINS.set(0);
    SLEEPS.set(0);
    wait();
    assert!(EVENT.take().is_none(), "the waiter has overtaken");
    SLEEPS.get()
}

struct Plain;

impl Mapping for Plain {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(Self)
    }
}

static RCU: Rcu<Scripted> = Rcu::new(&System);

fn never() -> bool {
    panic!("the spin asks the abort condition")
}

#[test]
fn a_short_hold_costs_no_sleep_and_no_question() {
    static SPACE: AddressSpace<Plain, Scripted> = AddressSpace::new(&RCU);
    SPACE.write().map(0, PAGE, Plain).unwrap();
    let waits: [fn(); 3] = [
        || drop(SPACE.write_abortable(&never).unwrap()),
        || drop(SPACE.read_abortable(&never).unwrap()),
        || drop(SPACE.fault_abortable(0, &never).unwrap()),
    ];
    for wait in waits {
        let mut holder = SPACE.write();
        holder.get_mut(0).unwrap();
        assert_eq!(sleeps(100, || drop(holder), wait), 0);
    }
    let fault = SPACE.fault(0).unwrap();
    let unmap = || SPACE.write_abortable(&never).unwrap().unmap(0, PAGE, |_, _| ()).unwrap();
    assert_eq!(sleeps(100, || drop(fault), unmap), 0);
}

#[test]
fn a_long_hold_is_slept_through_and_a_try_never_spins() {
    static SPACE: AddressSpace<Plain, Scripted> = AddressSpace::new(&RCU);
    let holder = SPACE.write();
    assert!(SPACE.try_write().is_none() && SPACE.try_read().is_none());
    assert_eq!((SPACE.try_fault(0).err(), SPINS.get()), (Some(Error::WouldBlock), 0));
    assert_eq!(sleeps(1000, || drop(holder), || drop(SPACE.write())), 1);
}

#[test]
fn a_newcomer_stays_awake_for_a_sleeper_that_is_slow_to_wake_but_not_for_ever() {
    static SPACE: AddressSpace<Plain, Scripted> = AddressSpace::new(&RCU);
    for (spins, sleeps_too) in [(4000, false), (20_000, true)] {
        let holder = SPACE.write();
        let ((asleep, is_asleep), (wake, woken)) = (mpsc::channel(), mpsc::channel());
        let sleeper = thread::spawn(move || {
            let sleep = move || asleep.send(()).map(|()| woken.recv().unwrap()).unwrap();
            sleeps(usize::MAX, sleep, || drop(SPACE.write()))
        });
        is_asleep.recv().unwrap();
        drop(holder);
        let wake_it = move || {
            wake.send(()).unwrap();
            assert_eq!(sleeper.join().unwrap(), 1);
        };
        assert_eq!(sleeps(spins, wake_it, || drop(SPACE.write())), usize::from(sleeps_too));
    }
}

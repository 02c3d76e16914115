// SPDX-License-Identifier: MIT OR Apache-2.0

//! The space's own lock.

use std::cell::Cell;
use std::sync::{mpsc, Mutex};
use std::thread::{self, Scope, ScopedJoinHandle};

use smp_mm::address_space::Error;

use crate::fixture::{protect, unmap, Fixture};
use crate::support::assert_unmasked;

/// Starts `wait` on a thread, and returns once that has a place in the queue. The condition that
/// it gets gives up when `give_up` says so.
fn queue<'scope, R: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    give_up: impl Fn() -> bool + Send + 'scope,
    wait: impl FnOnce(&dyn Fn() -> bool) -> R + Send + 'scope,
) -> ScopedJoinHandle<'scope, R> {
    let (asked, questions) = mpsc::channel();
    let waiter = scope.spawn(move || {
        wait(&|| {
            assert_unmasked("the abort condition");
            _ = asked.send(());
            give_up()
        })
    });
    // The first question comes before the waiter joins the queue, and the second after.
    assert_eq!(questions.iter().take(2).count(), 2);
    waiter
}

#[test]
fn readers_share_the_lock_and_a_writer_has_it_alone() {
    let space = Fixture::new([]);
    let admits = || {
        let a_reader = space.try_read().is_some();
        (a_reader, space.try_write().is_some())
    };
    let writer = space.write();
    assert_eq!(admits(), (false, false));
    let reader = writer.downgrade();
    assert_eq!(admits(), (true, false));
    drop(reader);
    assert_eq!(admits(), (true, true));
}

#[test]
fn readers_and_writers_get_the_lock_in_the_order_of_their_arrival() {
    let (space, order) = (&Fixture::new([]), &Mutex::new(Vec::new()));
    thread::scope(|scope| {
        let first = space.read();
        for turn in 0..6 {
            let wait = move |abort: &dyn Fn() -> bool| {
                let _writer = (turn % 2 == 0).then(|| space.write_abortable(abort).unwrap());
                let _reader = (turn % 2 == 1).then(|| space.read_abortable(abort).unwrap());
                order.lock().unwrap().push(turn);
            };
            queue(scope, || false, wait);
        }
        drop(first);
        let _last = space.write();
        assert_eq!(*order.lock().unwrap(), [0, 1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_waiter_can_leave_from_any_place_in_the_queue() {
    for leaver in 0..3 {
        let (space, leave) = (&Fixture::new([]), &Mutex::new(false));
        thread::scope(|scope| {
            let holder = space.write();
            let join = |place| {
                let give_up = move || place == leaver && *leave.lock().unwrap();
                queue(scope, give_up, |abort| space.write_abortable(abort).map(drop))
            };
            let mut waiters: Vec<_> = (0..3).map(join).collect();
            *leave.lock().unwrap() = true;
            assert_eq!(waiters.remove(leaver).join().unwrap(), Err(Error::Aborted));
            waiters.push(join(3));
            drop(holder);
            waiters.into_iter().for_each(|waiter| assert_eq!(waiter.join().unwrap(), Ok(())));
        });
        assert!(space.try_write().is_some());
    }
}

#[test]
fn a_fault_or_a_reader_can_give_up_waiting_for_a_writer() {
    let space = Fixture::new([(0..1, 1)]);
    let mut writer = space.write();
    protect(&mut writer, 0..1, 2).unwrap();
    let asked = Cell::new(0);
    let each_third_time = || asked.replace(asked.get() + 1) % 3 == 2;
    assert_eq!(space.fault_abortable(0, &each_third_time).err(), Some(Error::Aborted));
    assert_eq!(space.read_abortable(&each_third_time).err(), Some(Error::Aborted));
    drop(writer);
    assert_eq!(space.fault_abortable(0, &|| true).unwrap().prot, 2);
}

#[test]
fn an_unmap_sleeps_until_the_fault_in_its_vma_ends() {
    let space = &Fixture::new([(0..1, 1)]);
    thread::scope(|scope| {
        let vma = space.fault(0).unwrap();
        let writer =
            queue(scope, || false, |abort| unmap(&mut space.write_abortable(abort)?, 0..1));
        assert_eq!((vma.prot, space.try_fault(0).err()), (1, Some(Error::WouldBlock)));
        drop(vma);
        assert_eq!(writer.join().unwrap(), Ok(vec![(0..1, 1, 0)]));
    });
}

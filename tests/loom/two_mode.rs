// SPDX-License-Identifier: MIT OR Apache-2.0

//! The two-mode lock. Only the LRU uses its seat, so the models of that are in `lru`.

use std::rc::Rc;

use lock_api::RwLockWriteGuard;
use smp_mm::sync::{RawTwoModeLock, TwoModeLock};

use crate::kernel::{keep, set_cpu, Loom};
use crate::support::{bounded_model, model, race, Plain};

type Lock = TwoModeLock<Plain, Loom>;

fn new_lock() -> Lock {
    Lock::from_raw(RawTwoModeLock::default(), Plain::default())
}

fn read(lock: &Lock) -> u32 {
    lock.read().get()
}

/// Adds one, and returns the new value.
fn write(lock: &Lock) -> u32 {
    let writer = lock.write();
    writer.increment();
    writer.get()
}

#[test]
fn a_reader_comes_wholly_before_or_after_a_writer() {
    assert_eq!(model(|| race(&Rc::new(new_lock()), [read, write])), [[0, 1], [1, 1]]);
}

#[test]
fn writers_take_turns() {
    assert_eq!(model(|| race(&Rc::new(new_lock()), [write, write])), [[1, 2], [2, 1]]);
}

#[test]
fn a_reader_and_a_writer_that_only_try_are_never_inside_together() {
    let outcomes = model(|| {
        race(
            &Rc::new(new_lock()),
            [
                |lock| lock.try_read().map(|reader| reader.get()).is_some(),
                |lock| lock.try_write().map(|writer| writer.increment()).is_some(),
            ],
        )
    });
    assert_eq!(outcomes, [[false, false], [false, true], [true, false], [true, true]]);
}

#[test]
fn a_writer_waits_for_a_reader_that_leaves_on_another_cpu() {
    fn migrate(lock: &Lock) -> u32 {
        set_cpu(0);
        let reader = lock.read();
        set_cpu(1);
        reader.get()
    }
    assert_eq!(model(|| race(&Rc::new(new_lock()), [migrate, write])), [[0, 1], [1, 1]]);
}

#[test]
fn a_queued_reader_fits_between_two_writers() {
    let write_twice = |lock: &Lock| write(lock) + write(lock);
    let outcomes = bounded_model(4, move || race(&Rc::new(new_lock()), [read, write_twice])[0]);
    assert_eq!(outcomes, [0, 1, 2]);
}

fn write_and_downgrade(lock: &Lock) -> u32 {
    let writer = lock.write();
    writer.set(10);
    RwLockWriteGuard::downgrade(writer).get()
}

#[test]
fn a_downgrade_lets_no_writer_in_between() {
    let outcomes = model(|| race(&Rc::new(new_lock()), [write_and_downgrade, write]));
    assert_eq!(outcomes, [[10, 1], [10, 11]]);
}

#[test]
fn a_downgrade_lets_a_queued_reader_in() {
    let seen = model(|| {
        let lock = keep(new_lock());
        let writer = lock.write();
        let queued = loom::thread::spawn(|| read(lock));
        writer.set(1);
        let _reader = RwLockWriteGuard::downgrade(writer);
        queued.join().unwrap()
    });
    assert_eq!(seen, [1]);
}

/// The limit is small here, where the refusal also unwinds in place of an abort.
#[test]
fn forgotten_readers_are_refused_before_they_wrap_the_count() {
    use lock_api::RawRwLock;

    loom::model(|| {
        let lock = smp_mm::sync::RawTwoModeLock::<smp_mm::Host, 1>::default();
        (0..24).for_each(|_| lock.lock_shared());
        let one_more = std::panic::AssertUnwindSafe(|| lock.lock_shared());
        let refusal = std::panic::catch_unwind(one_more).unwrap_err();
        assert_eq!(refusal.downcast_ref(), Some(&"TwoModeLock misuse: too many readers"));
        assert!(!lock.try_lock_exclusive());
        // SAFETY: we have that many holds.
        (0..24).for_each(|_| unsafe { lock.unlock_shared() });
        assert!(lock.try_lock_exclusive());
    });
}

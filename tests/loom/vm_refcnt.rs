// SPDX-License-Identifier: MIT OR Apache-2.0

//! `VmRefcnt`: readers against writers that really sleep.

use std::cell::{Cell, UnsafeCell};
use std::rc::Rc;

use smp_mm::{ReadError, ReadGuard, VmRefcnt, WriteGuard};

use crate::support::{bounded_model, model, race, Blocking, Plain};

/// What a thread saw under the lock, or `None` if it did not get in.
type Seen = Option<u32>;

struct Vma {
    lock: VmRefcnt<Blocking>,
    data: Plain,
}

impl Vma {
    fn new(lock: VmRefcnt<Blocking>) -> Rc<Self> {
        Rc::new(Self { lock, data: Plain::default() })
    }

    fn read(&self) -> Seen {
        self.lock.try_read().ok().map(|_guard| self.data.get())
    }

    fn update(&self, _guard: &WriteGuard<'_, Blocking>) -> Seen {
        self.data.increment();
        Some(self.data.get())
    }

    fn write(&self) -> Seen {
        self.update(&self.lock.write())
    }

    fn try_write(&self) -> Seen {
        self.update(&self.lock.try_write()?)
    }

    /// Gives up as soon as it would have to wait.
    fn impatient_write(&self) -> Seen {
        self.update(&self.lock.write_abortable(|| true).ok()?)
    }

    fn write_then_read(&self) -> Seen {
        let writer = self.lock.write();
        let written = self.update(&writer);
        let _reader = writer.downgrade().unwrap();
        assert_eq!(Some(self.data.get()), written);
        written
    }
}

/// Races `bodies` on an attached lock, which they must leave idle.
fn contend<const N: usize>(bodies: [fn(&Vma) -> Seen; N]) -> [Seen; N] {
    let vma = Vma::new(VmRefcnt::attached());
    let seen = race(&vma, bodies);
    assert_eq!(vma.lock.raw(), 1);
    seen
}

#[test]
fn a_reader_comes_before_or_after_a_writer_or_is_refused() {
    let outcomes = model(|| contend([Vma::write, Vma::read]));
    assert_eq!(outcomes, [[Some(1), None], [Some(1), Some(0)], [Some(1), Some(1)]]);
}

#[test]
fn a_writer_that_does_not_wait_excludes_a_reader() {
    for write in [Vma::try_write, Vma::impatient_write] {
        let outcomes = model(move || contend([write, Vma::read]));
        let expected = [[None, Some(0)], [Some(1), None], [Some(1), Some(0)], [Some(1), Some(1)]];
        assert_eq!(outcomes, expected);
    }
}

#[test]
fn the_last_of_two_readers_wakes_the_writer() {
    let outcomes = bounded_model(3, || contend([Vma::write, Vma::read, Vma::read]));
    assert!(outcomes.contains(&[Some(1), Some(0), Some(0)]));
}

#[test]
fn a_second_writer_sleeps_until_its_turn() {
    let outcomes = model(|| contend([Vma::write, Vma::write]));
    assert_eq!(outcomes, [[Some(1), Some(2)], [Some(2), Some(1)]]);
}

#[test]
fn three_writers_each_get_a_turn() {
    let orders = bounded_model(2, || contend([Vma::write, Vma::write, Vma::write]));
    assert_eq!(orders.len(), 6);
}

#[test]
fn a_queued_writer_and_one_that_waits_for_a_reader_both_wake() {
    let outcomes = bounded_model(2, || contend([Vma::read, Vma::write, Vma::write]));
    assert!(outcomes.contains(&[Some(0), Some(1), Some(2)]));
}

#[test]
fn a_writer_that_aborts_wakes_the_one_behind_it() {
    let outcomes = bounded_model(3, || contend([Vma::read, Vma::impatient_write, Vma::write]));
    assert!(outcomes.contains(&[Some(0), None, Some(1)]));
}

#[test]
fn a_downgrade_lets_no_writer_in_between() {
    let outcomes = model(|| contend([Vma::write_then_read, Vma::write]));
    assert_eq!(outcomes, [[Some(1), Some(2)], [Some(2), Some(1)]]);
}

#[test]
fn a_reader_that_joins_a_downgraded_writer_sees_its_write() {
    let outcomes = model(|| contend([Vma::write_then_read, Vma::read]));
    assert!(outcomes.contains(&[Some(1), Some(1)]));
}

#[test]
fn no_reader_is_inside_after_a_detach() {
    let detach = |vma: &Vma| {
        vma.lock.write().mark_detached();
        // Frees the data, with the guard already gone.
        vma.data.set(1);
        None
    };
    let seen = model(move || {
        let vma = Vma::new(VmRefcnt::attached());
        let [_, seen] = race(&vma, [detach, Vma::read]);
        assert_eq!(vma.lock.try_read().err(), Some(ReadError::Detached));
        seen
    });
    assert_eq!(seen, [None, Some(0)]);
}

#[test]
fn a_reader_sees_what_was_written_before_the_attach() {
    let attach = |vma: &Vma| {
        vma.data.set(1);
        vma.lock.write().mark_attached();
        None
    };
    let seen = model(move || race(&Vma::new(VmRefcnt::detached()), [attach, Vma::read])[1]);
    assert_eq!(seen, [None, Some(1)]);
}

/// The writer puts a new lock in the old one's place. loom fails a reader that touches that.
#[test]
fn the_writer_may_free_the_lock_as_soon_as_the_last_reader_has_left() {
    type Doomed = (Cell<Option<ReadGuard<'static>>>, UnsafeCell<VmRefcnt>, Plain);
    let leave = |(reader, _, data): &Doomed| {
        assert_eq!(data.get(), 0);
        drop(reader.take());
    };
    let free = |(_, lock, data): &Doomed| {
        // SAFETY: only this thread replaces the lock, once it is detached and has no holder.
        unsafe {
            (*lock.get()).write().mark_detached();
            lock.get().write(VmRefcnt::new());
        }
        data.set(1);
    };
    model(move || {
        let vma = Rc::new((Cell::new(None), VmRefcnt::attached().into(), Plain::default()));
        // SAFETY: the lock stays in place until its reader has left.
        vma.0.set(unsafe { &*UnsafeCell::<VmRefcnt>::get(&vma.1) }.try_read().ok());
        race(&vma, [leave, free]);
    });
}

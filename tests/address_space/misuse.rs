// SPDX-License-Identifier: MIT OR Apache-2.0

//! Forgotten guards and hooks that panic.

use std::alloc::System;
use std::cell::Cell;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{mem, ptr};

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, WriteGuard};
use smp_mm::sync::Rcu;
use smp_mm::{Platform, WaitWord, VMA_REF_LIMIT};

use crate::fixture::{protect, unmap, Fixture, PAGE};
use crate::support::{assert_panics, Checked, Heap};

#[test]
fn a_forgotten_guard_keeps_its_lock_and_the_space_still_drops() {
    let space = Fixture::new([(0..1, 1), (1..2, 2)]);
    mem::forget(space.fault(0));
    let mut writer = space.try_write().unwrap();
    assert_eq!(unmap(&mut writer, 0..1), Err(Error::WouldBlock));
    protect(&mut writer, 1..2, 3).unwrap();
    mem::forget(writer);
    assert_eq!(space.try_fault(PAGE).err(), Some(Error::WouldBlock));
    assert_eq!(space.try_fault(0).unwrap().prot, 1);
}

#[test]
fn a_space_that_moves_after_a_guard_is_forgotten_stays_locked() {
    let (space, other) = (Fixture::new([(0..1, 1), (1..2, 2)]), Fixture::new([(0..1, 4)]));
    let mut writer = space.write();
    protect(&mut writer, 1..2, 3).unwrap();
    mem::forget((writer, other.read()));
    let moved = Box::new([other, space]);
    assert!(moved.iter().all(|space| space.try_write().is_none()));
    assert_eq!(moved.each_ref().map(|space| space.try_fault(0).unwrap().prot), [4, 1]);
    assert_eq!(moved[1].try_fault(PAGE).err(), Some(Error::WouldBlock));
}

#[test]
fn a_hook_that_enters_the_space_cannot_reach_what_it_is_changing() {
    let space = Fixture::new([(0..3, 1), (3..4, 2)]);
    let mut seen = None;
    let enter = |_, _: &mut _| {
        let faults = [0, 1, 2, 3].map(|page| space.try_fault(page * PAGE).is_ok());
        seen = Some((faults, space.try_read().is_some(), space.write_abortable(&|| true).is_ok()));
    };
    space.write().modify(PAGE, PAGE, enter).unwrap();
    assert_eq!(seen, Some(([false, false, false, true], false, false)));
}

#[test]
#[should_panic = "the page size must be a power of two, and 16 or more"]
fn a_page_size_below_the_least_panics() {
    let _ = Options::new().page_size(8);
}

#[test]
fn an_abort_condition_that_panics_leaves_the_queue() {
    let space = Fixture::new([]);
    let (reader, asked) = (space.read(), Cell::new(false));
    let abort = || asked.replace(true) && panic!("the condition panics");
    assert!(catch_unwind(AssertUnwindSafe(|| space.write_abortable(&abort).is_ok())).is_err());
    drop(reader);
    assert!(space.try_write().is_some());
}

/// Counts the live data, and panics in one chosen call of any hook.
#[derive(Default)]
struct Fuse {
    calls_left: Cell<Option<usize>>,
    live: Cell<isize>,
}

impl Fuse {
    fn burn(&self) {
        let left = self.calls_left.get();
        self.calls_left.set(left.and_then(|left| left.checked_sub(1)));
        assert_ne!(left, Some(0), "the hook panics");
    }

    fn data(&self, kind: usize) -> Data<'_> {
        self.live.set(self.live.get() + 1);
        Data(self, kind)
    }
}

struct Data<'a>(&'a Fuse, usize);

impl Mapping for Data<'_> {
    fn split(&self, _: usize) -> Result<Self, Error> {
        self.0.burn();
        Ok(self.0.data(self.1))
    }

    fn can_merge(&self, _: usize, next: &Self) -> bool {
        self.0.burn();
        self.1 == next.1
    }

    fn merge(&mut self, _: Self) {
        self.0.burn();
    }
}

impl Drop for Data<'_> {
    fn drop(&mut self) {
        self.0.live.set(self.0.live.get() - 1);
        self.0.burn();
    }
}

fn use_every_hook<'a>(
    fuse: &'a Fuse,
    writer: &mut WriteGuard<'_, Data<'a>, Checked>,
) -> Result<(), Error> {
    for kind in 0..4 {
        writer.map(kind * 4 * PAGE, 4 * PAGE, fuse.data(kind))?;
    }
    writer.modify(PAGE, 5 * PAGE, |_, data| {
        fuse.burn();
        data.1 = 0;
    })?;
    writer.map_replacing(5 * PAGE, 8 * PAGE, fuse.data(3), |_, _| fuse.burn())?;
    writer.unmap(2 * PAGE, 6 * PAGE, |_, _| fuse.burn())?;
    writer.map(2 * PAGE, 6 * PAGE, fuse.data(0))?;
    let copy = |old: &Data<'a>| old.split(0);
    drop(writer.move_range(PAGE, 3 * PAGE, 10 * PAGE, 2 * PAGE, copy, |_, _| fuse.burn())?);
    writer.resize_heap(16 * PAGE, 0, PAGE, |_| Ok(fuse.data(3)), |_, _| ())?;
    writer.fork(|_, old| copy(old).map(Some)).map(drop)
}

#[test]
fn a_panic_in_any_hook_leaves_a_valid_map_and_leaks_nothing() {
    let (heap, rcu) = Heap::with_rcu();
    let panics = (0..).take_while(|&calls| {
        let fuse = Fuse { calls_left: Cell::new(Some(calls)), ..Fuse::default() };
        let space = AddressSpace::new(rcu);
        let run = AssertUnwindSafe(|| use_every_hook(&fuse, &mut space.write()));
        let outcome = catch_unwind(run).map(Result::unwrap);
        fuse.calls_left.set(None);

        let vmas = space.try_write().expect("the panic has unlocked the space");
        assert_eq!(fuse.live.get(), vmas.len() as isize);
        assert!(vmas.iter().is_sorted_by(|lower, upper| lower.0.end <= upper.0.start));
        for (range, _) in vmas.iter() {
            assert_eq!(space.try_fault(range.start).unwrap().range(), range);
        }
        drop(vmas);
        drop(space);
        assert_eq!((fuse.live.get(), heap.bytes()), (0, 0));
        outcome.is_err()
    });
    assert!(panics.count() > 25);
}

/// A platform that is shown the word of each lock that it waits for.
enum Watching {}

thread_local! {
    static WORD: Cell<*const u32> = const { Cell::new(ptr::null()) };
}

impl Platform for Watching {
    type Guard = ();

    fn enter() {}

    fn cpu() -> usize {
        0
    }

    fn wait(word: WaitWord<'_>) {
        WORD.set(word.as_ptr());
    }
}

/// Gives the lock that `wait` sleeps on so many readers that one more fills it. Forgetting that
/// many guards would take many seconds.
fn nearly_fill<R>(wait: impl FnOnce(&dyn Fn() -> bool) -> Result<R, Error>) {
    WORD.set(ptr::null());
    assert_eq!(wait(&|| !WORD.get().is_null()).err(), Some(Error::Aborted));
    // SAFETY: the word is an atomic in the caller's space, and no other thread uses it.
    unsafe { AtomicU32::from_ptr(WORD.get().cast_mut()) }.store(VMA_REF_LIMIT - 1, Relaxed);
}

#[test]
fn a_full_reader_count_is_an_error_that_ends_when_a_reader_leaves() {
    static RCU: Rcu<Watching> = Rcu::new(&System);
    let fuse = Fuse::default();
    let space = AddressSpace::new(&RCU);
    (0..2).for_each(|page| space.write().map(page * PAGE, PAGE, fuse.data(page)).unwrap());

    mem::forget(space.fault(0));
    nearly_fill(|abort| space.write_abortable(abort)?.get_mut(0).map(drop));
    let last = space.fault(0).unwrap();
    let faults = [space.fault(0), space.try_fault(0), space.fault_abortable(0, &|| false)];
    assert_eq!(faults.map(Result::err), [Some(Error::TooManyReaders); 3]);
    assert_eq!(space.try_write().unwrap().get_mut(0).err(), Some(Error::WouldBlock));
    assert_eq!(space.fault(PAGE).unwrap().1, 1);
    drop(last);
    assert_eq!(space.fault(0).unwrap().1, 0);

    mem::forget(space.read());
    nearly_fill(|abort| space.write_abortable(abort).map(drop));
    let last = space.read();
    assert_eq!(space.fault(2 * PAGE).err(), Some(Error::TooManyReaders));
    assert_eq!(space.read_abortable(&|| false).err(), Some(Error::TooManyReaders));
    assert_panics("the lock has too many readers", || drop(space.read()));
    drop(last);
    assert_eq!(space.fault(2 * PAGE).err(), Some(Error::Unmapped));
}

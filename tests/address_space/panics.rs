// SPDX-License-Identifier: MIT OR Apache-2.0

//! A platform that panics in each of its calls in turn.

use std::cell::{Cell, RefCell};
use std::panic::{catch_unwind, AssertUnwindSafe};

use smp_mm::address_space::{AddressSpace, Error, Mapping, WriteGuard};
use smp_mm::sync::Rcu;
use smp_mm::{Platform, WaitWord};

use crate::fixture::PAGE;
use crate::support::{assert_aborts, keep, Heap};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Hook {
    Enter,
    Cpu,
    Leave,
    Wait,
}

thread_local! {
    /// A hook, and how many more of its calls succeed. All after those panic.
    static FUSE: Cell<Option<(Hook, usize)>> = const { Cell::new(None) };
    /// Stands for a thread that has the lock, and gives it up when this one sleeps.
    static HOLDER: RefCell<Option<WriteGuard<'static, Joins, Faulty>>> = const { RefCell::new(None) };
}

fn burn(hook: Hook) {
    if let Some((_, left)) = FUSE.get().filter(|it| it.0 == hook && !std::thread::panicking()) {
        FUSE.set(Some((hook, left.checked_sub(1).expect("the platform panics"))));
    }
}

enum Faulty {}

struct Guard;

impl Drop for Guard {
    fn drop(&mut self) {
        burn(Hook::Leave);
    }
}

impl Platform for Faulty {
    type Guard = Guard;

    fn enter() -> Guard {
        burn(Hook::Enter);
        Guard
    }

    fn cpu() -> usize {
        burn(Hook::Cpu);
        0
    }

    fn wait(_: WaitWord<'_>) {
        burn(Hook::Wait);
        drop(HOLDER.take().expect("somebody is in the way"));
    }
}

/// Merges with its like.
#[derive(Clone)]
struct Joins(usize);

impl Mapping for Joins {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(self.clone())
    }

    fn can_merge(&self, _: usize, next: &Self) -> bool {
        self.0 == next.0
    }
}

type Space = AddressSpace<Joins, Faulty>;

const PAGES: usize = 150;

fn shattered(rcu: &'static Rcu<Faulty>) -> Space {
    let space = Space::new(rcu);
    (0..PAGES).for_each(|page| space.write().map(page * PAGE, PAGE, Joins(page)).unwrap());
    space
}

/// Locks the first VMA until this thread sleeps.
fn hold(space: &'static Space) {
    let mut writer = space.write();
    writer.get_mut(0).unwrap();
    HOLDER.set(Some(writer));
}

/// Runs `work` with a panic in each call of `hook` in turn, and says how many calls it makes. Every
/// page must stay mapped, with nothing locked or leaked.
fn calls(hook: Hook, work: fn(&'static Space)) -> usize {
    let panics = (0..).take_while(|&successes| {
        let heap = Heap::kept();
        let rcu = keep(Rcu::new(heap));
        let space = Box::into_raw(Box::new(shattered(rcu)));
        FUSE.set(Some((hook, successes)));
        // SAFETY: the space is freed below, once `HOLDER` has let go of it.
        let outcome = catch_unwind(AssertUnwindSafe(|| work(unsafe { &*space })));
        FUSE.set(None);
        HOLDER.take();
        // SAFETY: as above.
        let space = unsafe { Box::from_raw(space) };

        assert!(rcu.try_synchronize(), "a read section is left");
        (0..PAGES).for_each(|page| drop(space.try_fault(page * PAGE).unwrap()));
        assert_eq!(space.try_write().unwrap().unmap(0, PAGES * PAGE, |_, _| ()), Ok(()));
        drop(space);
        assert_eq!(heap.bytes(), 0, "after {successes} calls of {hook:?}");
        outcome.is_err()
    });
    panics.count()
}

#[test]
fn a_platform_that_panics_in_a_fault_leaves_nothing_locked() {
    for hook in [Hook::Enter, Hook::Cpu] {
        assert_eq!(calls(hook, |space| drop(space.fault(0))), 1);
    }
    let sleeps = |space| {
        hold(space);
        drop(space.fault(0).unwrap());
    };
    // Two lookups, and joining and leaving the queue.
    assert_eq!([Hook::Enter, Hook::Cpu, Hook::Wait].map(|hook| calls(hook, sleeps)), [4, 4, 1]);
}

#[test]
fn a_platform_guard_that_panics_in_a_fault_aborts() {
    let test = "panics::a_platform_guard_that_panics_in_a_fault_aborts";
    assert_aborts(test, "the platform panics", || calls(Hook::Leave, |it| drop(it.fault(0))));
}

#[test]
fn a_platform_that_panics_in_a_change_loses_no_mapping_and_no_memory() {
    let merges_forks_and_splits = |space| {
        hold(space);
        let mut writer = space.write();
        let child = writer.fork(|_, it| Ok(Some(it.clone()))).unwrap();
        writer.modify(0, PAGES * PAGE, |_, it| it.0 = 0).unwrap();
        for page in (1..PAGES).step_by(2) {
            writer.modify(page * PAGE, PAGE, |_, it| it.0 = 1).unwrap();
        }
        writer.modify(100 * PAGE, 20 * PAGE, |_, it| it.0 = 0).unwrap();
        drop(writer.downgrade());
        drop(child);
    };
    for hook in [Hook::Enter, Hook::Cpu] {
        assert!(calls(hook, merges_forks_and_splits) >= 6);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The end of a space, and of a fork that fails.

use std::cell::RefCell;
use std::ops::Range;

use smp_mm::address_space::{AddressSpace, Error, Mapping};

use crate::fixture::PAGE;
use crate::support::{assert_panics, Checked, Heap};

const VMAS: usize = 300;

type Log = RefCell<Vec<Range<usize>>>;

/// Records where it was abandoned, and then panics if it is told to.
#[derive(Clone)]
struct Logged<'a>(&'a Log, bool);

impl Mapping for Logged<'_> {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(self.clone())
    }

    fn abandon(self, range: Range<usize>) {
        self.0.borrow_mut().push(range);
        assert!(!self.1, "the hook panics");
    }
}

fn ranges(count: usize) -> Vec<Range<usize>> {
    (0..count).map(|index| 3 * index * PAGE..(3 * index + 2) * PAGE).collect()
}

fn space(log: &Log) -> (&'static Heap, AddressSpace<Logged<'_>, Checked>) {
    let (heap, rcu) = Heap::with_rcu();
    let space = AddressSpace::new(rcu);
    for range in ranges(VMAS).into_iter().rev() {
        space.write().map(range.start, range.len(), Logged(log, false)).unwrap();
    }
    (heap, space)
}

#[test]
fn a_dropped_space_abandons_each_vma_with_its_range_and_allocates_nothing() {
    let log = Log::default();
    let (heap, space) = space(&log);
    let child = space.write().fork(|_, it| Ok(Some(it.clone()))).unwrap();
    let calls = heap.calls();
    for space in [space, child] {
        drop(space);
        assert_eq!(log.take(), ranges(VMAS));
    }
    assert_eq!((heap.bytes(), heap.calls()), (0, calls));
}

#[test]
fn a_cleared_space_hands_over_each_vma_and_is_as_new() {
    let (log, mut seen) = (Log::default(), Vec::new());
    let (heap, mut space) = space(&log);
    std::mem::forget(space.write());
    space.clear(|range, _| seen.push(range));
    assert_eq!((seen, log.take(), heap.bytes()), (ranges(VMAS), vec![], 0));
    space.try_write().unwrap().map(0, PAGE, Logged(&log, false)).unwrap();
    assert_eq!(space.read().len(), 1);
}

#[test]
fn a_panic_in_one_vmas_teardown_does_not_skip_the_others() {
    let log = Log::default();
    let (heap, dropped) = space(&log);
    dropped.write().get_mut(30 * PAGE).unwrap().1 .1 = true;
    assert_panics("the hook panics", || drop(dropped));
    assert_eq!((log.take(), heap.bytes()), (ranges(VMAS), 0));

    let (heap, mut cleared) = space(&log);
    assert_panics("the hook panics", || cleared.clear(|_, _| panic!("the hook panics")));
    assert_eq!((&log.take()[..], heap.bytes()), (&ranges(VMAS)[1..], 0));
}

#[test]
fn a_fork_that_fails_tears_down_exactly_the_copies_that_it_made() {
    let log = Log::default();
    let (heap, space) = space(&log);
    let bytes = heap.bytes();
    for (copies, allocations) in [(0, 999), (100, 999), (VMAS, 0), (VMAS, 3), (VMAS, 200)] {
        for undoes in [false, true] {
            let (mut made, mut undone) = (0, Vec::new());
            let copy = |_, _: &_| {
                (made < copies).then(|| made += 1).ok_or(Error::Refused)?;
                Ok(Some(Logged(&log, false)))
            };
            heap.fail_after(allocations);
            let result = match undoes {
                true => space.write().fork_or_undo(copy, |range, _| undone.push(range)),
                false => space.write().fork(copy),
            };
            let error = if heap.stop_failing() { Error::NoMemory } else { Error::Refused };
            let expected = if undoes { (ranges(made), vec![]) } else { (vec![], ranges(made)) };
            assert_eq!((result.err(), (undone, log.take())), (Some(error), expected));
            assert_eq!(heap.bytes(), bytes);
        }
    }
}

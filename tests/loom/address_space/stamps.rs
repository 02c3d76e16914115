// SPDX-License-Identifier: MIT OR Apache-2.0

//! The stamps that keep a VMA write-locked.

use std::rc::Rc;

use super::fixture::{fault, large_space, protect, seen, space, Seen, Space};
use crate::support::{bounded_model, race};

fn try_fault(space: &&'static Space) -> Option<Seen> {
    space.try_fault(0).ok().map(|vma| seen(&vma, 0))
}

/// Changes the data after the VMA's lock is free again, so only the stamp protects it.
fn change(space: &&'static Space) -> Option<Seen> {
    protect(&mut space.write(), 0..1, 2).unwrap();
    None
}

#[test]
fn a_fault_that_finds_the_stamp_out_of_date_sees_the_change() {
    let outcomes = bounded_model(2, || race(&Rc::new(large_space()), [try_fault, change])[0]);
    assert_eq!(outcomes, [None, Some((0, 1, 1)), Some((0, 1, 2))]);
}

#[test]
fn a_fault_that_finds_the_stamp_erased_by_another_sees_the_change() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(large_space());
        let [first, _, second] = race(&space, [try_fault, change, try_fault]);
        // A fault that is turned away counts as 0.
        let [first, second] = [first, second].map(|found| found.map_or(0, |(.., prot)| prot));
        (first.min(second), first.max(second))
    });
    assert_eq!(outcomes, [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]);
}

#[test]
fn a_fault_and_a_change_exclude_each_other_all_the_way_round_the_sequence() {
    for idle_sections in 0..5 {
        let outcomes = bounded_model(3, move || {
            let space = Rc::new(space([(0..1, 1)]));
            (0..idle_sections).for_each(|_| drop(space.write()));
            race(&space, [|it| fault(it, 0), change])[0]
        });
        assert_eq!(outcomes, [Some((0, 1, 1)), Some((0, 1, 2))]);
    }
}

#[test]
fn a_fault_that_erases_an_old_stamp_does_not_erase_the_next_one() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(0..1, 1)]));
        let twice = |space: &&'static Space| {
            change(space);
            protect(&mut space.write(), 0..1, 3).ok().and(None)
        };
        race(&space, [|it| try_fault(it).and(try_fault(it)), twice])[0].map(|(.., prot)| prot)
    });
    assert_eq!(outcomes, [None, Some(1), Some(2), Some(3)]);
}

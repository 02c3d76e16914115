// SPDX-License-Identifier: MIT OR Apache-2.0

//! Faults against the writers of an address space.
//!
//! Under loom a node has 6 entries, a space enrols 2 VMAs and keeps 2 spares, and the sequence
//! wraps after 4.

mod fixture;
mod lock;
mod stamps;
mod stats;
mod tree;

use std::cell::RefCell;
use std::rc::Rc;

use smp_mm::address_space::Error::{Aborted, Unmapped, WouldBlock};
use smp_mm::address_space::Mapping;

use crate::support::{bounded_model, race};
use fixture::{fault, large_space, map, protect, seen, space, unmap, Space, PAGE};

#[test]
fn a_fault_comes_before_an_unmap_or_finds_nothing() {
    let outcomes = bounded_model(3, || {
        let space = Rc::new(space([(0..1, 1)]));
        race(&space, [|it| fault(it, 0), |it| unmap(&mut it.write(), 0..1).ok().and(None)])[0]
    });
    assert_eq!(outcomes, [None, Some((0, 1, 1))]);
}

#[test]
fn a_fault_follows_its_page_into_the_upper_half_of_a_split() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(0..2, 1)]));
        race(&space, [|it| fault(it, 1), |it| protect(&mut it.write(), 1..2, 2).ok().and(None)])[0]
    });
    assert_eq!(outcomes, [Some((0, 2, 1)), Some((1, 2, 2))]);
}

#[test]
fn a_fault_follows_its_page_into_a_merged_vma() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(0..1, 1), (1..2, 2)]));
        race(&space, [|it| fault(it, 1), |it| protect(&mut it.write(), 0..1, 2).ok().and(None)])[0]
    });
    assert_eq!(outcomes, [Some((0, 2, 2)), Some((1, 2, 2))]);
}

#[test]
fn a_fault_does_not_take_a_vma_that_is_reused_for_another_range() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(1..2, 1)]));
        let relocate = |space: &&'static Space| {
            let mut writer = space.write();
            unmap(&mut writer, 1..2).unwrap();
            map(&mut writer, 0..1, 2);
            None
        };
        race(&space, [|it| fault(it, 1), relocate])[0]
    });
    assert_eq!(outcomes, [None, Some((1, 2, 1))]);
}

#[test]
fn a_fault_that_has_found_a_vma_in_its_last_life_sees_it_whole_in_the_next() {
    let outcomes = bounded_model(1, || {
        let replace = |space: &&'static Space| {
            unmap(&mut space.write(), 0..1).unwrap();
            map(&mut space.write(), 0..1, 2);
            None
        };
        race(&Rc::new(large_space()), [|it| fault(it, 0), replace])[0]
    });
    assert_eq!(outcomes, [Some((0, 1, 1)), Some((0, 1, 2))]);
}

#[test]
fn a_fault_sees_a_move_whole_or_not_at_all() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(0..1, 1), (1..2, 2)]));
        let relocate = |space: &&'static Space| {
            let mut writer = space.write();
            let old = writer.move_range(0, PAGE, PAGE, PAGE, |it| it.split(0), |_, it| it.spoil());
            old.unwrap().spoil();
            [None; 2]
        };
        race(&space, [|it| [fault(it, 1), fault(it, 0)], relocate])[0]
    });
    let [source, replaced, moved] = [(0, 1, 1), (1, 2, 2), (1, 2, 1)].map(Some);
    assert_eq!(outcomes, [[moved, None], [replaced, None], [replaced, source]]);
}

#[test]
fn a_vma_is_not_freed_under_a_fault_that_has_found_it() {
    let outcomes = bounded_model(1, || {
        let space = Rc::new(space([(0..1, 1), (1..2, 2), (2..3, 3)]));
        race(&space, [|it| fault(it, 2), |it| unmap(&mut it.write(), 0..3).ok().and(None)])[0]
    });
    assert_eq!(outcomes, [None, Some((2, 3, 3))]);
}

#[test]
fn a_fault_does_not_trust_a_route_whose_slot_has_a_new_vma() {
    let outcomes = bounded_model(1, || {
        let space = Rc::new(space([(0..1, 1), (1..2, 2), (2..3, 3)]));
        assert_eq!(fault(&space, 2), Some((2, 3, 3)));
        let replace = |space: &&'static Space| {
            let mut writer = space.write();
            unmap(&mut writer, 2..3).unwrap();
            map(&mut writer, 3..4, 4);
            map(&mut writer, 2..3, 5);
            None
        };
        race(&space, [|it| fault(it, 2), replace])[0]
    });
    assert_eq!(outcomes, [Some((2, 3, 3)), Some((2, 3, 5))]);
}

#[test]
fn a_downgrade_lets_a_fault_in_and_shows_it_the_change() {
    let outcomes = bounded_model(3, || {
        let state = Rc::new((space([(0..1, 1)]), RefCell::new(None)));
        // The read lock outlasts the fault, which would otherwise be a deadlock.
        let [found, _] = race(
            &state,
            [
                |(space, _)| fault(space, 0),
                |(space, reader)| {
                    let mut writer = space.write();
                    protect(&mut writer, 0..1, 2).unwrap();
                    reader.replace(Some(writer.downgrade()));
                    None
                },
            ],
        );
        (found, state.0.stats().fast_hits)
    });
    assert_eq!(outcomes, [(Some((0, 1, 1)), 1), (Some((0, 1, 2)), 0), (Some((0, 1, 2)), 1)]);
}

#[test]
fn an_aborted_unmap_leaves_every_vma_open_to_faults() {
    let outcomes = bounded_model(2, || {
        let space = Rc::new(space([(0..1, 1), (1..2, 2)]));
        let [found, unmapped] = race(
            &space,
            [
                |it| Ok(fault(it, 1).is_some()),
                |it| unmap(&mut it.write_abortable(&|| true)?, 0..2).map(|()| true),
            ],
        );
        let after = [0, 1].map(|page| space.try_fault(page * PAGE).map(|vma| seen(&vma, page)));
        match unmapped {
            Ok(_) => assert_eq!(after, [Err(Unmapped); 2]),
            Err(error) => assert_eq!((error, after), (Aborted, [Ok((0, 1, 1)), Ok((1, 2, 2))])),
        }
        (found.unwrap(), unmapped.is_ok())
    });
    assert_eq!(outcomes, [(false, true), (true, false), (true, true)]);
}

#[test]
fn the_first_mapping_is_published_whole() {
    let outcomes = bounded_model(3, || {
        let space = Rc::new(space([]));
        let look = |space: &&'static Space| {
            assert_eq!(space.stats().fast_hits, 0);
            let found = space.try_fault(0).map(|vma| seen(&vma, 0));
            assert!(matches!(found, Ok(_) | Err(Unmapped | WouldBlock)));
            found.ok()
        };
        let map_it = |space: &&'static Space| {
            map(&mut space.write(), 0..1, 1);
            None
        };
        race(&space, [look, map_it])[0]
    });
    assert_eq!(outcomes, [None, Some((0, 1, 1))]);
}

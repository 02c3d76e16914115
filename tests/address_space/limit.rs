// SPDX-License-Identifier: MIT OR Apache-2.0

//! The limit on VMAs applies to the merged result of every call that knows it.

use smp_mm::address_space::Error;

use crate::failures::refused;
use crate::fixture::{brk, protect, protect_previewed, relocate, Fixture, Region, Writer, PAGE};

#[test]
fn a_full_space_can_move_a_boundary() {
    let space = Fixture::limited(2, [(0..4, 1), (4..8, 2)]);
    refused(&space, space.write(), Error::TooManyVmas, |it| protect(it, 4..5, 1));
    protect_previewed(&mut space.write(), 4..5, 1).unwrap();
    assert_eq!(space.rows(), [(0..5, 1, 0), (5..8, 2, 5)]);
    protect_previewed(&mut space.write(), 2..6, 2).unwrap();
    assert_eq!(space.rows(), [(0..2, 1, 0), (2..8, 2, 2)]);
    space.write().map_replacing(2 * PAGE, PAGE, space.region(1, 2), |_, _| ()).unwrap();
    assert_eq!(space.rows(), [(0..3, 1, 0), (3..8, 2, 3)]);
    for (pages, prot) in [(3..4, 3), (5..6, 1), (7..8, 1)] {
        refused(&space, space.write(), Error::TooManyVmas, |it| protect_previewed(it, pages, prot));
    }
}

#[test]
fn a_full_space_takes_a_change_that_changes_nothing() {
    let space = Fixture::limited(1, [(0..8, 1)]);
    protect_previewed(&mut space.write(), 3..5, 1).unwrap();
    space.write().map_replacing(3 * PAGE, PAGE, space.region(1, 3), |_, _| ()).unwrap();
    brk(&space, &mut space.write(), 8, 0, 2).unwrap();
    relocate(&mut space.write(), 0..10, 10..30).unwrap();
    assert_eq!(space.rows(), [(10..30, 1, 0)]);
}

#[test]
fn a_move_does_not_count_on_a_merge_with_what_it_takes_away() {
    let space = Fixture::limited(1, [(0..8, 1)]);
    let follows = |old: &Region| Ok(space.region(1, old.offset + 2));
    let change = |it: &mut Writer<'_>| {
        it.move_range(6 * PAGE, 2 * PAGE, 8 * PAGE, PAGE * 2, follows, |_, _| ())
    };
    refused(&space, space.write(), Error::TooManyVmas, change);
}

#[test]
fn a_merge_that_the_limit_needs_is_never_skipped() {
    let space = Fixture::limited(2, [(0..4, 1), (4..8, 2)]);
    let _fault = space.fault(0).unwrap();
    let impatient = || space.try_write().unwrap();
    refused(&space, impatient(), Error::WouldBlock, |it| protect_previewed(it, 4..5, 1));
    refused(&space, impatient(), Error::TooManyVmas, |it| protect_previewed(it, 4..5, 3));
    let data = space.region(1, 4);
    refused(&space, impatient(), Error::WouldBlock, |it| {
        it.map_replacing(4 * PAGE, PAGE, data, |_, _| ())
    });
}

#[test]
fn a_preview_is_asked_only_at_the_limit_and_may_fail() {
    let space = Fixture::limited(2, [(0..8, 1)]);
    let change = |it: &mut Writer<'_>, page: usize| {
        it.modify_previewed(page * PAGE, PAGE, |_, _| Err(Error::Refused), |_, it| it.prot = 2)
    };
    change(&mut space.write(), 0).unwrap();
    refused(&space, space.write(), Error::Refused, |it| change(it, 1));
}

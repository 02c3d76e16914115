// SPDX-License-Identifier: MIT OR Apache-2.0

//! `mremap`, `brk` and stacks.

use smp_mm::address_space::{Error, Placement};

use crate::failures::refused;
use crate::fixture::{brk, protect, relocate, resize, Fixture, Region, Writer, GAP, PAGE, STACK};

#[test]
fn resizing_one_of_two_merged_mappings_spares_the_other() {
    let space = Fixture::new([(0..4, 1), (4..8, 1)]);
    refused(&space, space.write(), Error::Overlap, |it| resize(it, 0..4, 6));
    assert_eq!(resize(&mut space.write(), 0..4, 2), Ok(vec![(2..4, 1, 2)]));
    assert_eq!(space.rows(), [(0..2, 1, 0), (4..8, 1, 4)]);
    refused(&space, space.write(), Error::Unmapped, |it| resize(it, 0..3, 4));
    refused(&space, space.write(), Error::Unmapped, |it| resize(it, 3..6, 2));
    assert_eq!(resize(&mut space.write(), 1..2, 3), Ok(vec![]));
    assert_eq!(space.rows(), [(0..8, 1, 0)]);
}

#[test]
fn a_move_hands_over_what_it_replaces_what_it_leaves_and_what_it_moves() {
    let space = Fixture::new([(0..8, 1), (10..12, 2), (12..16, 3)]);
    let mut writer = space.write();
    let pieces = [(11..12, 2, 11), (12..13, 3, 12), (4..6, 1, 4), (2..4, 1, 2)];
    assert_eq!(relocate(&mut writer, 2..6, 11..13).unwrap(), pieces);
    for page in [2, 11] {
        assert_eq!(space.try_fault(page * PAGE).err(), Some(Error::WouldBlock));
    }
    drop(writer);
    let rows = [(0..2, 1, 0), (6..8, 1, 6), (10..11, 2, 10), (11..13, 1, 2), (13..16, 3, 13)];
    assert_eq!(space.rows(), rows);
    relocate(&mut space.write(), 11..13, 2..6).unwrap();
    assert_eq!(space.rows(), [(0..8, 1, 0), (10..11, 2, 10), (13..16, 3, 13)]);
}

#[test]
fn a_move_that_fails_leaves_both_ranges_mapped() {
    let space = Fixture::new([(0..8, 1), (8..16, 2)]);
    refused(&space, space.write(), Error::Overlap, |it| relocate(it, 2..6, 5..6));
    refused(&space, space.write(), Error::Unmapped, |it| relocate(it, 6..10, 20..24));
    refused(&space, space.write(), Error::Unmapped, |it| relocate(it, 17..18, 2..3));
    let copy = |old: &Region| {
        assert_eq!((old.offset, space.try_fault(10 * PAGE).err()), (2, Some(Error::WouldBlock)));
        Err(Error::NoMemory)
    };
    let tear_down = |_, _| panic!("nothing is lost");
    let change =
        |it: &mut Writer<'_>| it.move_range(2 * PAGE, 4 * PAGE, 10 * PAGE, PAGE, copy, tear_down);
    refused(&space, space.write(), Error::NoMemory, change);
}

#[test]
fn a_heap_starts_empty_and_can_become_empty_again() {
    let space = Fixture::new([(0..4, 2), (12..13, 2)]);
    for (len, new_len) in [(0, 0), (0, 2), (2, 8), (8, 3), (3, 0), (0, 4)] {
        brk(&space, &mut space.write(), 4, len, new_len).unwrap();
        let heap = space.rows().into_iter().filter(|(_, prot, _)| *prot == 1);
        assert!(heap.eq((new_len != 0).then_some((4..4 + new_len, 1, 4))));
    }
    refused(&space, space.write(), Error::Overlap, |it| brk(&space, it, 4, 4, 9));
    protect(&mut space.write(), 7..8, 3).unwrap();
    brk(&space, &mut space.write(), 4, 4, 5).unwrap();
    assert_eq!(space.rows()[1..4], [(4..7, 1, 4), (7..8, 3, 7), (8..9, 1, 8)]);
}

#[test]
fn a_stack_stops_a_gap_above_the_mapping_below_unless_it_waives_that() {
    let space = Fixture::new([(0..2, 1), (20..21, STACK)]);
    let grow = |it: &mut Writer<'_>, page: usize| it.grow_down(20 * PAGE, page * PAGE).map(drop);
    grow(&mut space.write(), 2 + GAP).unwrap();
    refused(&space, space.write(), Error::Overlap, |it| grow(it, 1 + GAP));
    // A fixed mapping may enter the gap, and the stack keeps what it has.
    space.map(&mut space.write(), 2..3, 2).unwrap();
    grow(&mut space.write(), 2 + GAP).unwrap();
    protect(&mut space.write(), 2..3, 0).unwrap();
    grow(&mut space.write(), 3).unwrap();
}

#[test]
fn nothing_grows_or_is_placed_into_the_gap_below_a_stack() {
    let space = Fixture::new([(0..2, 1), (10..11, STACK)]);
    let top = 10 - GAP;
    let child = space.write().fork(|_, it| Ok(Some(it.clone()))).unwrap();
    for vmas in [space.read(), child.read()] {
        let find =
            |len: usize, placement| vmas.find_free(len * PAGE, placement).map(|it| it / PAGE);
        for end in [top, 9, 11] {
            assert_eq!(find(2, Placement::new().within(0..end * PAGE).top_down()), Ok(top - 2));
        }
        assert_eq!([top - 2, top - 1].map(|len| find(len, Placement::new())), [Ok(2), Ok(11)]);
        assert_eq!(find(1, Placement::new().within(top * PAGE..11 * PAGE)), Err(Error::NoSpace));
    }
    drop(child);
    refused(&space, space.write(), Error::Overlap, |it| resize(it, 0..2, top + 1));
    refused(&space, space.write(), Error::Overlap, |it| brk(&space, it, 2, 0, top - 1));
    refused(&space, space.write(), Error::Overlap, |it| it.resize(0, 10 * PAGE, |_, _| ()));
    resize(&mut space.write(), 0..2, top).unwrap();
}

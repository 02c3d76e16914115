// SPDX-License-Identifier: MIT OR Apache-2.0

//! Every failure has a name, and leaves the map as it was.

use smp_mm::address_space::{Error, Options, Place, Placement};

use crate::fixture::{protect, rows, spaced, unmap, Fixture, Region, Writer, HUGE, PAGE};

type Operation = fn(&Fixture, &mut Writer<'_>, usize, usize) -> Result<(), Error>;

const MAP: Operation = |space, writer, start, len| writer.map(start, len, space.region(7, 0));
const REPLACE: Operation =
    |space, writer, start, len| writer.map_replacing(start, len, space.region(7, 0), |_, _| ());
const UNMAP: Operation = |_, writer, start, len| writer.unmap(start, len, |_, _| ());
const MODIFY: Operation =
    |_, writer, start, len| writer.modify(start, len, |_, region| region.prot = 7);
const PREVIEWED: Operation = |space, writer, start, len| {
    let preview = |_, old: &Region| Ok(space.region(7, old.offset));
    writer.modify_previewed(start, len, preview, |_, region| region.prot = 7)
};
/// Moves the range's first page far away, and drops the rest.
const MOVE_FROM: Operation = |_, writer, start, len| {
    writer.move_range(start, len, 2002 * PAGE, PAGE, |it| Ok(it.clone()), |_, _| ()).map(drop)
};
/// Moves the page 2 over the range.
const MOVE_TO: Operation = |_, writer, to, len| {
    writer.move_range(2 * PAGE, PAGE, to, len, |it| Ok(it.clone()), |_, _| ()).map(drop)
};
const SHRINK: Operation = |_, writer, start, len| writer.resize_range(start, len, PAGE, |_, _| ());
const FORK: Operation = |_, writer, _, _| writer.fork(|_, it| Ok(Some(it.clone()))).map(drop);

/// Requires `change` to fail with `error` and to leave no trace.
#[track_caller]
pub fn refused<R>(
    space: &Fixture,
    mut writer: Writer<'_>,
    error: Error,
    change: impl FnOnce(&mut Writer<'_>) -> Result<R, Error>,
) {
    let before = rows(&writer);
    assert_eq!(change(&mut writer).err(), Some(error));
    drop(writer);
    assert_eq!((space.rows(), space.regions()), (before.clone(), before.len()));
    for (pages, ..) in before {
        assert_eq!(space.try_fault(pages.start * PAGE).unwrap().range().end, pages.end * PAGE);
    }
}

#[test]
fn a_bad_range_gets_a_named_error() {
    let space = Fixture::with_options(Options::new().bounds(4 * PAGE..64 * PAGE));
    space.map(&mut space.write(), 8..16, 1).unwrap();
    let cases = [
        (8 * PAGE, 0, Error::Empty),
        (8 * PAGE + 1, PAGE, Error::Misaligned),
        (8 * PAGE, PAGE + 1, Error::Misaligned),
        (8 * PAGE, PAGE.wrapping_neg(), Error::Wrapping),
        (PAGE.wrapping_neg(), PAGE, Error::Wrapping),
        (3 * PAGE, 8 * PAGE, Error::OutOfBounds),
        (8 * PAGE, 57 * PAGE, Error::OutOfBounds),
    ];
    for (start, len, error) in cases {
        for operation in [MAP, REPLACE, UNMAP, MODIFY, PREVIEWED, MOVE_FROM, SHRINK] {
            refused(&space, space.write(), error, |it| operation(&space, it, start, len));
        }
    }
    for (to, len, error) in cases {
        let copy = |it: &Region| Ok(it.clone());
        let change = |it: &mut Writer<'_>| it.move_range(15 * PAGE, PAGE, to, len, copy, |_, _| ());
        refused(&space, space.write(), error, change);
    }
    for (start, len, error) in cases.into_iter().filter(|it| it.1 != 0 && it.0 < 64 * PAGE) {
        for (len, new_len) in [(0, len), (len, 0)] {
            let make = |_| Ok(space.region(1, 0));
            let change = |it: &mut Writer<'_>| it.resize_heap(start, len, new_len, make, |_, _| ());
            refused(&space, space.write(), error, change);
        }
    }
    let ends = [(0, Error::Empty), (9 * PAGE + 1, Error::Misaligned), (!0xfff, Error::OutOfBounds)];
    for (end, error) in ends {
        refused(&space, space.write(), error, |it| it.resize(8 * PAGE, end, |_, _| ()));
    }
    for (start, error) in [(7 * PAGE + 1, Error::Misaligned), (0, Error::OutOfBounds)] {
        refused(&space, space.write(), error, |it| it.grow_down(8 * PAGE, start).map(drop));
    }
    for (len, error) in [(0, Error::Empty), (1, Error::Misaligned), (49 * PAGE, Error::NoSpace)] {
        let data = || space.region(1, 0);
        refused(&space, space.write(), error, |it| it.map_anywhere(len, Placement::new(), data()));
    }
}

#[test]
fn an_overlap_or_a_hole_is_refused() {
    let space = Fixture::new([(4..8, 1), (9..12, 1)]);
    for pages in [3..5, 4..8, 5..6, 7..9, 8..10, 0..20] {
        refused(&space, space.write(), Error::Overlap, |it| space.map(it, pages, 1));
    }
    for pages in [3..5, 7..10, 8..9, 11..13] {
        refused(&space, space.write(), Error::Unmapped, |it| protect(it, pages, 2));
    }
}

#[test]
fn the_limit_refuses_only_what_adds_a_vma() {
    let space = Fixture::with_options(Options::new().max_vmas(2));
    space.map(&mut space.write(), 0..8, 1).unwrap();
    space.map(&mut space.write(), 10..18, 1).unwrap();
    for (operation, page) in [(MAP, 30), (REPLACE, 0), (UNMAP, 3), (MODIFY, 0)] {
        let change = |it: &mut Writer<'_>| operation(&space, it, page * PAGE, PAGE);
        refused(&space, space.write(), Error::TooManyVmas, change);
    }
    let mut writer = space.write();
    unmap(&mut writer, 6..12).unwrap();
    space.map(&mut writer, 6..7, 1).unwrap();
    REPLACE(&space, &mut writer, 0, 7 * PAGE).unwrap();
    assert_eq!(rows(&writer), [(0..7, 7, 0), (12..18, 1, 12)]);
}

#[test]
fn a_refusal_at_the_second_edge_undoes_the_first() {
    let space = Fixture::new([(0..4, 1), (4..8, HUGE)]);
    for operation in [REPLACE, UNMAP, MODIFY, PREVIEWED, MOVE_FROM, SHRINK] {
        let change = |it: &mut Writer<'_>| operation(&space, it, 2 * PAGE, 4 * PAGE);
        refused(&space, space.write(), Error::Refused, change);
    }
    let copy_first = |it: &mut Writer<'_>| {
        it.fork(|range, region| {
            (range.start == 0).then(|| Some(region.clone())).ok_or(Error::Refused)
        })
    };
    refused(&space, space.write(), Error::Refused, copy_first);
}

#[test]
fn a_wait_for_a_fault_can_be_given_up() {
    let space = Fixture::new([(0..4, 1), (4..8, 2)]);
    let _fault = space.fault(5 * PAGE).unwrap();
    let impatient = |error| match error {
        Error::Aborted => {
            fn always() -> bool {
                true
            }
            space.write_abortable(&always).unwrap()
        }
        _ => space.try_write().unwrap(),
    };
    for error in [Error::Aborted, Error::WouldBlock] {
        for operation in [REPLACE, UNMAP, MODIFY, PREVIEWED, MOVE_FROM, SHRINK, FORK] {
            refused(&space, impatient(error), error, |it| operation(&space, it, PAGE, 4 * PAGE));
        }
        refused(&space, impatient(error), error, |it| MOVE_TO(&space, it, 4 * PAGE, PAGE));
        refused(&space, impatient(error), error, |it| space.map(it, 8..9, 2));
        refused(&space, impatient(error), error, |it| it.resize(4 * PAGE, 9 * PAGE, |_, _| ()));
        refused(&space, impatient(error), error, |it| it.get_mut(4 * PAGE).map(drop));
    }
}

#[test]
fn an_impatient_writer_skips_a_merge_that_would_wait() {
    let space = Fixture::new([(0..4, 1), (4..8, 2)]);
    let _fault = space.fault(5 * PAGE).unwrap();
    protect(&mut space.try_write().unwrap(), 0..4, 2).unwrap();
    assert_eq!(space.rows(), [(0..4, 2, 0), (4..8, 2, 4)]);
}

#[test]
fn each_failed_allocation_leaves_the_map_as_it_was() {
    let mut deepest = 0;
    // These sizes take in the first VMA, and the tree's second and third levels.
    for count in (0..20_usize).chain(222..232) {
        let last = count.saturating_sub(1) * 5;
        let cases = [(MAP, count * 5, 1), (REPLACE, last + 1, 1), (UNMAP, last + 1, 1)];
        let more = [(MODIFY, last + 1, 2), (REPLACE, 1, last + 1), (FORK, 0, 0)];
        let moves = [(MOVE_FROM, last + 1, 2), (MOVE_TO, last + 1, 1), (SHRINK, last + 1, 2)];
        let moves = moves.into_iter().filter(|_| count > 1);
        for (operation, page, pages) in cases.into_iter().chain(more).chain(moves) {
            for successes in 0..24 {
                let space = Fixture::new(spaced(count, 4));
                let before = space.rows();
                space.heap.fail_after(successes);
                let result = operation(&space, &mut space.write(), page * PAGE, pages * PAGE);
                if !space.heap.stop_failing() {
                    assert_ne!(result, Err(Error::NoMemory));
                    break;
                }
                assert_eq!((result, space.regions()), (Err(Error::NoMemory), count));
                assert_eq!(space.rows(), before);
                operation(&space, &mut space.write(), page * PAGE, pages * PAGE).unwrap();
                deepest = deepest.max(if page == 0 { 0 } else { successes + 1 });
            }
        }
    }
    assert!(deepest >= 4, "no operation needed a VMA, two splits and a new root");
}

#[test]
fn a_refused_mapping_comes_back_whatever_the_reason() {
    let space = Fixture::limited(3, [(0..4, 1), (4..8, HUGE)]);
    let _fault = space.fault(0).unwrap();
    let comes_back = |place, pages, error| {
        refused(&space, space.try_write().unwrap(), error, |it| {
            let tear_down = |_, _| panic!("nothing is lost");
            let refusal =
                it.place(place, pages * PAGE, space.region(7, 42), tear_down).unwrap_err();
            assert_eq!((refusal.data.prot, refusal.data.offset), (7, 42));
            assert_eq!(refusal.to_string(), error.to_string());
            Err::<(), _>(refusal.into())
        });
    };
    let anywhere = Place::Anywhere(Placement::new().within(0..10 * PAGE));
    comes_back(Place::Replacing(1), 1, Error::Misaligned);
    comes_back(Place::At(7 * PAGE), 2, Error::Overlap);
    comes_back(anywhere, 3, Error::NoSpace);
    comes_back(Place::Replacing(0), 4, Error::WouldBlock);
    space.heap.fail_after(0);
    comes_back(anywhere, 2, Error::NoMemory);
    assert!(space.heap.stop_failing());
    comes_back(Place::Replacing(4 * PAGE), 1, Error::Refused);
    assert_eq!(
        space.write().place(anywhere, PAGE, space.region(2, 0), |_, _| ()).ok(),
        Some(8 * PAGE)
    );
    comes_back(Place::At(20 * PAGE), 1, Error::TooManyVmas);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A fault in a VMA that the writer leaves alone never needs the space's lock.

use std::cell::RefCell;
use std::rc::Rc;

use super::fixture::{fault, map, seen, space, space_on, unmap, Quarantine, Space, Writer, PAGE};
use crate::kernel::{keep, set_cpu};
use crate::support::{bounded_model, partial_model, race};

/// Faults `page` during `change`, in a space with the even pages below `pages` mapped and then
/// `prepare`d. The writer has the lock throughout, so a fault that fell back would fail.
fn fault_during(
    pages: usize,
    prepare: fn(&mut Writer<'_>),
    change: fn(&mut Writer<'_>),
    page: usize,
) {
    let outcomes = bounded_model(1, move || {
        let space = space((0..pages).step_by(2).map(|page| (page..page + 1, 1)));
        prepare(&mut space.write());
        let state = Rc::new((space, page, RefCell::new(space.write()), change));
        let [_, found] = race(
            &state,
            [
                |(.., writer, change)| {
                    change(&mut writer.borrow_mut());
                    None
                },
                |&(space, page, ..)| space.try_fault(page * PAGE).ok().map(|vma| seen(&vma, page)),
            ],
        );
        found
    });
    assert_eq!(outcomes, [Some((page, page + 1, 1))]);
}

#[test]
fn a_neighbour_comes_and_goes() {
    fault_during(6, |_| (), |it| map(it, 1..2, 2), 2);
    fault_during(6, |_| (), |it| unmap(it, 0..1).unwrap(), 2);
}

#[test]
fn two_neighbours_shift_a_key_there_and_back() {
    let change = |writer: &mut Writer<'_>| {
        map(writer, 1..2, 2);
        unmap(writer, 0..1).unwrap();
        map(writer, 0..1, 3);
    };
    fault_during(4, |_| (), change, 2);
}

#[test]
fn the_root_splits() {
    fault_during(12, |_| (), |it| map(it, 12..13, 1), 6);
}

#[test]
fn a_full_leaf_passes_entries_to_its_neighbour() {
    fault_during(18, |it| unmap(it, 0..1).unwrap(), |it| map(it, 18..19, 1), 6);
}

#[test]
fn a_careful_lookup_tries_again_if_its_entry_has_passed_to_a_new_leaf() {
    // An old value of the root sends it the old way. All the values of its scans would take minutes.
    let outcomes = partial_model(5000, || {
        let space = space([0, 2, 4, 6, 10].map(|page| (page..page + 1, 1)));
        // The other thread's CPU remembers a slot that then gets another VMA, so its first look misses.
        set_cpu(1);
        fault(space, 10);
        set_cpu(0);
        unmap(&mut space.write(), 10..11).unwrap();
        [8, 10].into_iter().for_each(|page| map(&mut space.write(), page..page + 1, 1));
        let split_root = |(_, writer): &(_, RefCell<Writer<'_>>)| {
            map(&mut writer.borrow_mut(), 12..13, 1);
            true
        };
        let state = Rc::new((space, RefCell::new(space.write())));
        race(&state, [split_root, |(space, _)| space.try_fault(10 * PAGE).is_ok()])[1]
    });
    assert_eq!(outcomes, [true]);
}

#[test]
fn two_leaves_merge_and_the_root_is_freed() {
    let outcomes = bounded_model(1, || {
        let heap = keep(Quarantine::default());
        let space = space_on(heap, (0..14).step_by(2).map(|page| (page..page + 1, 1)));
        let mut writer = space.write();
        unmap(&mut writer, 10..13).unwrap();
        drop(writer);
        // The unlock is part of the race, since that is what frees the nodes.
        let merge = |space: &&'static Space| unmap(&mut space.write(), 8..9).ok().and(None);
        let before = heap.freed();
        let [_, found] = race(&Rc::new(space), [merge, |it| fault(it, 6)]);
        assert_eq!((found, space.stats().fallbacks), (Some((6, 7, 1)), 0));
        heap.freed() - before
    });
    // The VMA, its leaf and the root, unless the fault is in the way.
    assert_eq!(outcomes, [0, 3]);
}

#[test]
fn the_boundary_between_two_leaves_passes_where_the_first_began() {
    let thin_out = |writer: &mut Writer<'_>| {
        map(writer, 5..6, 2);
        unmap(writer, 0..3).unwrap();
    };
    let change = |writer: &mut Writer<'_>| {
        map(writer, 7..8, 2);
        map(writer, 0..1, 1);
        map(writer, 1..2, 2);
        unmap(writer, 4..6).unwrap();
        writer.grow_down(6 * PAGE, 3 * PAGE).unwrap();
    };
    fault_during(14, thin_out, change, 8);
}

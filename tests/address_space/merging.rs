// SPDX-License-Identifier: MIT OR Apache-2.0

//! Merging data that faults change, as Linux's `anon_vma` is set by a VMA's first fault.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, WriteGuard};

use crate::fixture::PAGE;
use crate::support::{Checked, Heap};

/// Who owns the VMA's pages, once it has any. Two owners must never be merged.
struct Owner(Cell<Option<u8>>);

impl Mapping for Owner {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(Self(self.0.clone()))
    }

    fn can_merge(&self, _: usize, next: &Self) -> bool {
        self.0.get().zip(next.0.get()).is_none_or(|(lower, upper)| lower == upper)
    }

    fn merge(&mut self, next: Self) {
        assert!(self.can_merge(0, &next), "two owners are merged");
        self.0.set(self.0.get().or(next.0.get()));
    }
}

type Space = AddressSpace<Owner, Checked>;
type Change = fn(&mut WriteGuard<'_, Owner, Checked>) -> Result<(), Error>;

fn owner(id: impl Into<Option<u8>>) -> Owner {
    Owner(Cell::new(id.into()))
}

fn owners(space: &Space) -> Vec<(usize, Option<u8>)> {
    space.read().iter().map(|(range, owner)| (range.start / PAGE, owner.0.get())).collect()
}

/// Runs `change`, during which a fault gives page 1 the owner 1 just before its VMA is locked.
fn against_a_fault(space: &Space, change: Change) -> Result<(), Error> {
    let fault = RefCell::new(space.fault(PAGE).ok());
    let end_the_fault = || {
        fault.take().inspect(|vma| vma.0.set(Some(1)));
        false
    };
    let mut writer = space.write_abortable(&end_the_fault)?;
    change(&mut writer)
}

#[test]
fn a_new_vma_does_not_join_two_neighbours_that_disagree() {
    let space = Space::new(Heap::with_rcu().1);
    for (page, id) in [(0, Some(1)), (2, Some(2)), (1, None)] {
        space.write().map(page * PAGE, PAGE, owner(id)).unwrap();
    }
    assert_eq!(owners(&space), [(0, Some(1)), (1, Some(2))]);
}

#[test]
fn a_fault_that_ends_while_the_writer_waits_can_prevent_a_merge() {
    let changes: [(Change, _); 4] = [
        (|it| it.map(0, PAGE, owner(2)), [(0, 2), (1, 1), (3, 2)].as_slice()),
        (|it| it.map(2 * PAGE, PAGE, owner(2)), &[(1, 1), (2, 2)]),
        (|it| it.map_replacing(2 * PAGE, 2 * PAGE, owner(2), |_, _| ()), &[(1, 1), (2, 2)]),
        (
            |it| {
                it.grow_down(3 * PAGE, 2 * PAGE).map(drop).and(it.modify(2 * PAGE, PAGE, |_, _| ()))
            },
            &[(1, 1), (2, 2)],
        ),
    ];
    for (change, expected) in changes {
        let space = Space::new(Heap::with_rcu().1);
        space.write().map(PAGE, PAGE, owner(None)).unwrap();
        space.write().map(3 * PAGE, PAGE, owner(2)).unwrap();
        against_a_fault(&space, change).unwrap();
        let expected = expected.iter().map(|&(page, id)| (page, Some(id)));
        assert_eq!(owners(&space), Vec::from_iter(expected));
    }
}

#[test]
fn a_merge_that_a_fault_prevents_does_not_get_past_the_limit() {
    let space = Space::with_options(Heap::with_rcu().1, Options::new().max_vmas(1));
    space.write().map(PAGE, PAGE, owner(None)).unwrap();
    let result = against_a_fault(&space, |it| it.map(0, PAGE, owner(2)));
    assert_eq!((result, owners(&space)), (Err(Error::TooManyVmas), vec![(1, Some(1))]));
}

#[test]
fn the_limit_does_not_count_on_two_merges_of_which_one_rules_out_the_other() {
    let space = Space::with_options(Heap::with_rcu().1, Options::new().max_vmas(2));
    space.write().map(0, 2 * PAGE, owner(1)).unwrap();
    space.write().map(2 * PAGE, 2 * PAGE, owner(3)).unwrap();
    // The owners would be 1, none, 2 and 3.
    let new = |range: Range<usize>| owner((range.start != PAGE).then_some(2));
    let change = |range, it: &mut Owner| *it = new(range);
    let result = space.write().modify_previewed(PAGE, 2 * PAGE, |range, _| Ok(new(range)), change);
    assert_eq!(
        (result, owners(&space)),
        (Err(Error::TooManyVmas), vec![(0, Some(1)), (2, Some(3))])
    );
}

#[test]
fn a_merge_that_a_fault_prevents_does_not_get_a_replacement_past_the_limit() {
    let space = Space::with_options(Heap::with_rcu().1, Options::new().max_vmas(2));
    space.write().map(2 * PAGE, 2 * PAGE, owner(3)).unwrap();
    space.write().map(PAGE, PAGE, owner(4)).unwrap();
    space.fault(PAGE).unwrap().0.set(None);
    let result =
        against_a_fault(&space, |it| it.map_replacing(2 * PAGE, PAGE, owner(2), |_, _| ()));
    assert_eq!(
        (result, owners(&space)),
        (Err(Error::TooManyVmas), vec![(1, Some(1)), (2, Some(3))])
    );
}

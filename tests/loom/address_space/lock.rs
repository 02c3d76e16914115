// SPDX-License-Identifier: MIT OR Apache-2.0

//! The space's own lock. A lost wake-up is a deadlock here.

use std::cell::Cell;
use std::rc::Rc;

use super::fixture::{space, Space};
use crate::support::{bounded_model, race, Plain};

type State = (&'static Space, Plain);

fn write((space, data): &State) -> Option<u32> {
    let _writer = space.write();
    data.increment();
    Some(data.get())
}

fn read((space, data): &State) -> Option<u32> {
    let _reader = space.read();
    Some(data.get())
}

/// Joins the queue, and leaves it rather than sleep.
fn write_impatiently((space, data): &State) -> Option<u32> {
    let asked = Cell::new(false);
    let after_joining = || asked.replace(true);
    let _writer = space.write_abortable(&after_joining).ok()?;
    data.increment();
    Some(data.get())
}

/// Races `bodies`, and requires them to leave the lock free and its queue empty.
fn outcomes<const N: usize>(
    preemptions: usize,
    bodies: [fn(&State) -> Option<u32>; N],
) -> Vec<[Option<u32>; N]> {
    bounded_model(preemptions, move || {
        let state = Rc::new((space([]), Plain::default()));
        let results = race(&state, bodies);
        assert!(state.0.try_write().is_some());
        results
    })
}

#[test]
fn a_reader_and_a_writer_take_turns() {
    assert_eq!(outcomes(4, [read, write]), [[Some(0), Some(1)], [Some(1), Some(1)]]);
}

#[test]
fn the_front_of_the_queue_wakes_the_next_waiter() {
    let orders = [[1, 2, 0], [1, 2, 1], [1, 2, 2], [2, 1, 0], [2, 1, 1], [2, 1, 2]];
    assert_eq!(outcomes(2, [write, write, read]), orders.map(|order| order.map(Some)));
}

#[test]
fn a_waiter_that_gives_up_passes_its_turn_on() {
    let mut turns =
        Vec::from_iter(outcomes(2, [write, write_impatiently, write]).iter().map(|it| it[1]));
    turns.sort_unstable();
    turns.dedup();
    assert_eq!(turns, [None, Some(1), Some(2), Some(3)]);
}

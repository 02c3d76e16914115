// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe lists: who gets an item, and the contention fallback.
//!
//! Under loom a remover falls back the first time that it finds its node locked.

use std::pin::Pin;
use std::rc::Rc;

use smp_mm::intrusive::{Batch, Link, List};
use smp_mm::list_adapter;

use crate::kernel::{keep, Loom};
use crate::support::{bounded_model, race, Plain};

#[derive(Default)]
struct Item {
    id: usize,
    link: Link,
    payload: Plain,
}

list_adapter!(ByLink = Item { link });

struct World {
    items: &'static [Item; 3],
    lists: [Pin<&'static List<'static, ByLink, Loom>>; 2],
}

impl World {
    /// The first list has the items below `len`, in order. The second has never been used.
    fn with(len: usize) -> Rc<Self> {
        let items = keep(std::array::from_fn(|id| Item { id, ..Item::default() }));
        let lists = [(); 2].map(|()| Pin::static_ref(keep(List::new())));
        items[..len].iter().for_each(|item| lists[0].lock().push_back(item).unwrap());
        Rc::new(Self { items, lists })
    }

    fn push(&self, list: usize, id: usize) -> bool {
        self.lists[list].push_front(&self.items[id]).is_ok()
    }

    /// Removes an item, and writes its payload as its new owner.
    fn remove(&self, list: usize, id: usize) -> bool {
        let item = &self.items[id];
        self.lists[list].remove(item).map(|()| item.payload.increment()).is_ok()
    }

    /// The items on each list, checked in both directions and against their links.
    fn finish(&self) -> [Vec<usize>; 2] {
        let found = self.lists.map(|list| {
            let list = list.try_lock().expect("nobody is left inside");
            assert_eq!(list.iter().rev().count(), list.iter().count());
            Vec::from_iter(list.iter().map(|item| item.id))
        });
        for item in self.items {
            assert_eq!(item.link.is_linked(), found.concat().contains(&item.id));
        }
        found
    }
}

/// Races `bodies` on a list of `len` items. An outcome is their results and then both lists.
fn outcomes<const N: usize>(
    preemptions: usize,
    len: usize,
    bodies: [fn(&World) -> bool; N],
) -> Vec<([bool; N], [Vec<usize>; 2])> {
    bounded_model(preemptions, move || {
        let world = World::with(len);
        (race(&world, bodies), world.finish())
    })
}

#[test]
fn of_two_adds_to_two_lists_one_wins() {
    assert_eq!(
        outcomes(4, 0, [|it| it.push(0, 0), |it| it.push(1, 0)]),
        [([false, true], [vec![], vec![0]]), ([true, false], [vec![0], vec![]])]
    );
}

#[test]
fn two_first_adds_set_a_list_up_once() {
    assert_eq!(
        outcomes(2, 0, [|it| it.push(1, 0), |it| it.push(1, 1)]),
        [([true; 2], [vec![], vec![0, 1]]), ([true; 2], [vec![], vec![1, 0]])]
    );
}

#[test]
fn of_two_removals_one_wins() {
    assert_eq!(
        outcomes(4, 2, [|it| it.remove(0, 0), |it| it.remove(0, 0)]),
        [([false, true], [vec![1], vec![]]), ([true, false], [vec![1], vec![]])]
    );
}

#[test]
fn a_remover_sees_what_the_adder_wrote() {
    fn write_and_splice(world: &World) -> bool {
        let mut batch = Batch::new();
        for item in &world.items[1..] {
            item.payload.increment();
            batch.push_back(item).unwrap();
        }
        world.lists[0].splice_front(batch);
        true
    }
    assert_eq!(
        outcomes(3, 1, [write_and_splice, |it| it.remove(0, 1)]),
        [([true, false], [vec![1, 2, 0], vec![]]), ([true, true], [vec![2, 0], vec![]])]
    );
}

#[test]
fn an_item_joins_another_list_only_once_its_removal_is_over() {
    assert_eq!(
        outcomes(3, 2, [|it| it.remove(0, 0), |it| it.push(1, 0)]),
        [([true, false], [vec![1], vec![]]), ([true, true], [vec![1], vec![0]])]
    );
}

#[test]
fn a_remover_that_falls_back_finishes_its_batch() {
    let both_ends = |it: &World| it.lists[0].remove_many([&it.items[0], &it.items[2]]).len() == 2;
    assert_eq!(outcomes(3, 3, [both_ends, |it| it.remove(0, 1)]), [([true; 2], [vec![], vec![]])]);
}

#[test]
fn an_exclusive_holder_may_take_the_item_of_a_remover_that_falls_back() {
    fn remove_and_pop(world: &World) -> bool {
        assert!(world.remove(0, 1));
        world.lists[0].lock().pop_front().map(|item| item.payload.increment()).is_some()
    }
    assert_eq!(
        outcomes(3, 2, [|it| it.remove(0, 0), remove_and_pop]),
        [([false, true], [vec![], vec![]]), ([true, false], [vec![], vec![]])]
    );
}

#[test]
fn a_stale_remover_spares_a_neighbour_that_has_moved_to_another_list() {
    assert_eq!(
        outcomes(3, 2, [|it| it.remove(0, 1), |it| it.remove(0, 0) && it.push(1, 0)]),
        [([true; 2], [vec![], vec![0]])]
    );
}

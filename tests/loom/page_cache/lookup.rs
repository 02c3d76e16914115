// SPDX-License-Identifier: MIT OR Apache-2.0

//! A lookup against inserts, truncation, changes of height and the reuse of its frame.

use super::{Cache, World};
use crate::support::{bounded_model, race};

type Step = fn(&World) -> u32;

/// What `look` finds in a cache with pages at `indices`, while another CPU makes a `change`.
fn found(indices: &'static [usize], look: Step, change: Step) -> Vec<u32> {
    bounded_model(3, move || race(&World::with(indices), [look, change])[0])
}

fn insert<const INDEX: usize>(world: &World) -> u32 {
    world.cache.insert(INDEX, world.page(3, 9)).map(|()| 0).unwrap()
}

fn remove<const INDEX: usize>(world: &World) -> u32 {
    world.cache.remove(INDEX).map(|_| 0).unwrap()
}

#[test]
fn a_lookup_finds_nothing_or_all_of_a_new_page() {
    assert_eq!(found(&[], |world| world.read(1), insert::<1>), [0, 9]);
    assert_eq!(found(&[0], |world| world.read(1), insert::<1>), [0, 9]);
    assert_eq!(found(&[128], |world| world.read(64), insert::<64>), [0, 9]);
}

#[test]
fn a_lookup_never_misses_while_the_tree_grows() {
    assert_eq!(found(&[1], |world| world.read(1), insert::<4096>), [1]);
}

#[test]
fn a_lookup_never_misses_while_the_tree_shrinks() {
    assert_eq!(found(&[1, 4096], |world| world.read(1), remove::<4096>), [1]);
}

#[test]
fn a_lookup_survives_the_pruning_of_its_own_path() {
    assert_eq!(found(&[1, 64], |world| world.read(64), remove::<64>), [0, 2]);
}

/// The sum of the pages on either side of the first boundary between leaves.
fn sum(world: &World) -> u32 {
    world.cache.range(63..=64).map(|entry| world.frame(&entry.unwrap().1).get()).sum()
}

#[test]
fn a_range_meets_the_page_that_stays_while_the_tree_shrinks() {
    assert_eq!(found(&[63, 64], sum, remove::<64>), [1, 3]);
}

#[test]
fn a_range_enters_a_leaf_that_is_younger_than_its_section() {
    // Touching the first page makes loom pause the reader there, inside its section.
    let touch_and_insert = |world: &World| world.read(63) + insert::<64>(world);
    assert_eq!(found(&[63, 128], sum, touch_and_insert), [1, 10]);
}

#[test]
fn a_truncated_page_is_freed_once_and_after_its_reader() {
    let found = bounded_model(3, || {
        let world = World::with(&[0]);
        let truncate = |world: &World| world.cache.truncate(..=0).unwrap() as u32;
        let [found, truncated] = race(&world, [|world| world.read(0), truncate]);
        assert_eq!((truncated, world.released()), (1, vec![0]));
        found
    });
    assert_eq!(found, [0, 1]);
}

/// Frees the page at 0, and gives its frame a second life in `cache` if the reader lets it.
fn reuse(world: &World, cache: &Cache) -> u32 {
    drop(world.cache.remove(0));
    let Ok(page) = world.table.claim(0, 0) else { return 0 };
    page.data().increment();
    cache.insert(0, page).map(|()| 1).unwrap()
}

/// Which life of the frame a lookup finds, or 0.
fn life(world: &World) -> u32 {
    world.cache.get(0).map_or(0, |page| page.data().get() + 1)
}

#[test]
fn a_lookup_never_returns_a_frame_that_another_cache_has_reused() {
    let outcomes =
        bounded_model(3, || race(&World::with(&[0, 1]), [life, |world| reuse(world, world.other)]));
    assert_eq!(outcomes, [[0, 0], [0, 1], [1, 0], [1, 1]]);
}

#[test]
fn a_lookup_sees_the_new_life_of_a_frame_that_returns_to_its_slot() {
    assert_eq!(found(&[0, 1], life, |world| reuse(world, world.cache)), [0, 1, 2]);
}

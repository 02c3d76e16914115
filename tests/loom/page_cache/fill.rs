// SPDX-License-Identifier: MIT OR Apache-2.0

//! Fills of one index that race.

use super::{Locked, World};
use crate::support::{bounded_model, race};

/// Fills index 0 from frame `PFN` with `PFN`, and returns what the cache then gives, or 0.
fn fill<const PFN: usize, const WORKS: bool>(world: &World) -> u32 {
    let read_in = |page: &Locked| {
        world.frame(page).set(PFN as u32);
        WORKS.then_some(()).ok_or(())
    };
    let page = world.cache.get_or_fill(0, || Ok(world.table.claim(PFN, 0).unwrap()), read_in);
    page.map_or(0, |page| world.frame(&page).get())
}

#[test]
fn racing_fills_of_a_new_cache_get_one_page() {
    let outcomes = bounded_model(3, || {
        let world = World::with(&[]);
        let [first, second] = race(&world, [fill::<1, true>, fill::<2, true>]);
        assert_eq!((second, world.read(0)), (first, first));
        (first, world.released())
    });
    assert_eq!(outcomes, [(1, vec![]), (1, vec![2]), (2, vec![]), (2, vec![1])]);
}

#[test]
fn a_failed_fill_hands_the_index_to_its_waiter() {
    let outcomes = bounded_model(3, || {
        let world = World::with(&[1]);
        let outcome = race(&world, [fill::<1, false>, fill::<2, true>]);
        assert_eq!(world.cache.get(0).unwrap().pfn(), 2);
        assert!(world.table.claim(1, 0).is_ok(), "the failed page has leaked");
        outcome
    });
    assert_eq!(outcomes, [[0, 2], [2, 2]]);
}

#[test]
fn a_recycled_page_never_looks_up_to_date_before_its_fill() {
    let seen = bounded_model(3, || {
        let refill = |world: &World| {
            let read_in = |page: &Locked| {
                world.frame(page).set(2);
                Ok::<(), ()>(())
            };
            world.cache.get_or_fill(0, || Ok(world.page(3, 9)), read_in).map(|_| 0).unwrap()
        };
        let peek = |world: &World| {
            let page = world.cache.get(0).ok().filter(|page| page.is_uptodate());
            page.map_or(0, |page| world.frame(&page).get())
        };
        race(&World::with(&[1]), [peek, refill])[0]
    });
    assert_eq!(seen, [0, 2]);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The life of a page: claim, lookup, lock and release.

use std::rc::Rc;

use smp_mm::page::release_pages;

use crate::kernel::{Handle, LoomKernel, Table};
use crate::support::{bounded_model, model, race, Plain};

/// Races `bodies` on a table of two frames. The first is a page whose handle `take` gives.
fn on_table<T: 'static, const N: usize>(
    order: u32,
    bodies: [fn(&World) -> T; N],
) -> ([T; N], Vec<usize>) {
    let table = LoomKernel::table(2);
    let world = Rc::new(World { table, first: Some(table.claim(0, order).unwrap()).into() });
    (race(&world, bodies), table.kernel().released())
}

struct World {
    table: &'static Table,
    first: std::cell::Cell<Option<Handle>>,
}

impl World {
    fn take(&self) -> Handle {
        self.first.take().expect("one thread takes the page")
    }

    /// Writes the page's data and drops it.
    fn use_up(&self) -> bool {
        self.take().with_data_mut(|data| data.increment()).is_some()
    }
}

#[test]
fn of_two_claims_that_overlap_one_wins_and_the_other_leaves_nothing() {
    let outcomes = model(|| {
        let table = LoomKernel::table(2);
        let pages = race(&Rc::new(table), [|it| it.claim(0, 1).ok(), |it| it.claim(1, 0).ok()]);
        let won = pages.map(|page| page.is_some());
        assert!(table.claim(0, 1).is_ok());
        won
    });
    assert_eq!(outcomes, [[false, true], [true, false]]);
}

#[test]
fn a_claim_follows_the_whole_of_the_last_life() {
    let outcomes =
        model(|| on_table(0, [World::use_up, |it| it.table.claim(0, 0).is_ok_and(reuse)]).0);
    assert_eq!(outcomes, [[true, false], [true, true]]);
}

/// Writes the data of a page, and keeps the page: the old life's release hook may yet be running.
fn reuse(page: Handle) -> bool {
    page.data().increment();
    std::mem::forget(page);
    true
}

#[test]
fn a_lookup_of_a_tail_gets_the_page_or_nothing_and_there_is_one_release() {
    fn release(world: &World) -> bool {
        release_pages([world.take()]);
        true
    }
    let look =
        |it: &World| it.table.get(1).map(|_page| it.table.kernel().contents(1).get()).is_ok();
    assert_eq!(
        model(move || on_table(1, [release, look])),
        [([true, false], vec![0]), ([true, true], vec![0])]
    );
}

#[test]
fn a_lookup_of_a_tail_refuses_a_head_that_has_been_reused_for_a_smaller_page() {
    fn shrink(world: &World) -> Option<u32> {
        drop(world.take());
        world.table.claim(0, 0).ok().map(|page| std::mem::ManuallyDrop::new(page).frames().order())
    }
    let look = |it: &World| it.table.get(1).ok().map(|page| page.frames().order());
    let outcomes = bounded_model(3, move || on_table(1, [shrink, look]).0);
    assert_eq!(outcomes, [[None, Some(1)], [Some(0), None], [Some(0), Some(1)]]);
}

#[test]
fn a_lookup_sees_the_data_of_a_claim_whole() {
    fn claim(world: &World) -> Option<u32> {
        let data = Plain::default();
        data.set(7);
        std::mem::forget(world.table.claim_with(1, 0, data));
        None
    }
    let look = |it: &World| it.table.get(1).ok().map(|page| page.data().get());
    assert_eq!(model(move || on_table(0, [claim, look]).0[1]), [None, Some(7)]);
}

#[test]
fn a_sole_owner_changes_the_data_unseen_by_a_lookup() {
    let look = |it: &World| it.table.get(0).map(|page| page.data().get()).is_ok();
    let outcomes = model(move || on_table(0, [World::use_up, look]));
    let expected = [[false, true], [true, false], [true, true]];
    assert_eq!(outcomes, expected.map(|results| (results, vec![0])));
}

fn one_page() -> Rc<Handle> {
    Rc::new(LoomKernel::table(1).claim(0, 0).unwrap())
}

#[test]
fn a_page_that_is_up_to_date_shows_its_contents() {
    fn fill(page: &Handle) -> Option<u32> {
        page.data().set(7);
        page.mark_uptodate();
        None
    }
    let read = |page: &Handle| page.is_uptodate().then(|| page.data().get());
    assert_eq!(model(move || race(&one_page(), [fill, read])[1]), [None, Some(7)]);
}

fn lock_and_count(page: &Handle) -> u32 {
    let locked = page.clone().lock();
    locked.data().increment();
    locked.data().get()
}

#[test]
fn the_page_lock_orders_its_holders() {
    assert_eq!(model(|| race(&one_page(), [lock_and_count; 2])), [[1, 2], [2, 1]]);
}

#[test]
fn the_page_lock_wakes_every_waiter() {
    assert_eq!(bounded_model(2, || race(&one_page(), [lock_and_count; 3])).len(), 6);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The way from a page to its cache, while the cache takes the page in or is dropped.

use std::cell::{Cell, OnceCell};
use std::mem::ManuallyDrop;

use super::{Cache, World};
use crate::kernel::Handle;
use crate::support::{bounded_model, race, Plain};

#[derive(Default)]
struct Parts {
    page: OnceCell<Handle>,
    doomed: Cell<Option<ManuallyDrop<Cache>>>,
}

type Owned = World<Parts>;

fn page(world: &Owned) -> &Handle {
    world.extra.page.get_or_init(|| world.page(0, 1))
}

/// What `user` of a page at index 5 of cache 7 returns, while that cache is dropped.
fn against_a_drop(user: fn(&Owned) -> bool) -> Vec<bool> {
    bounded_model(3, move || {
        let (world, drop_cache) = (Owned::with(&[]), |world: &Owned| {
            world.extra.doomed.take().map(ManuallyDrop::into_inner).is_some()
        });
        let cache = Cache::new(world.rcu, 7);
        cache.insert(5, page(&world).clone()).unwrap();
        cache.attach(Inode::new()).unwrap();
        world.extra.doomed.set(Some(ManuallyDrop::new(cache)));
        let [outcome, _] = race(&world, [user, drop_cache]);
        assert_eq!((page(&world).ref_count(), page(&world).location()), (1, None));
        outcome
    })
}

#[test]
fn a_location_is_read_before_its_cache_is_freed() {
    let locate = |world: &Owned| {
        page(world).location().inspect(|at| assert_eq!((at.cache, at.index), (7, 5))).is_some()
    };
    assert_eq!(against_a_drop(locate), [false, true]);
}

#[test]
fn a_page_is_dirtied_safely_while_its_cache_is_dropped() {
    let dirty = |world: &Owned| {
        page(world).mark_dirty();
        page(world).is_dirty()
    };
    assert_eq!(against_a_drop(dirty), [true]);
}

#[test]
fn of_a_removal_and_a_drop_one_takes_the_caches_reference() {
    let remove = |world: &Owned| page(world).clone().lock().remove_from_cache().is_ok();
    assert_eq!(against_a_drop(remove), [false, true]);
}

/// What `user` of an uncached page returns, while that page goes to index 5 of the first cache.
fn against_an_insert(user: fn(&Owned) -> bool) -> Vec<bool> {
    bounded_model(3, move || {
        let world = Owned::with(&[]);
        world.cache.insert(4, world.page(1, 1)).unwrap();
        world.other.insert(4, world.page(2, 1)).unwrap();
        page(&world);
        let insert = |world: &Owned| world.cache.insert(5, page(world).clone()).is_ok();
        let [outcome, _] = race(&world, [user, insert]);
        assert_eq!((page(&world).ref_count(), world.cache.frames() + world.other.frames()), (2, 3));
        outcome
    })
}

#[test]
fn whoever_sees_the_owner_sees_the_index() {
    let locate =
        |world: &Owned| page(world).location().inspect(|at| assert_eq!(at.index, 5)).is_some();
    assert_eq!(against_an_insert(locate), [false, true]);
    // 0 is the index of a descriptor that has never been cached.
    let held_at_0 = |world: &Owned| world.cache.holds(0, &page(world).clone().lock());
    assert_eq!(against_an_insert(held_at_0), [false]);
}

#[test]
fn of_two_caches_that_insert_one_page_one_gets_it() {
    let insert = |world: &Owned| world.other.insert(6, page(world).clone()).is_ok();
    assert_eq!(against_an_insert(insert), [false, true]);
}

/// Written when it is made and when it is dropped, so that any unordered use is a race.
struct Inode(Plain);

impl Inode {
    fn new() -> Self {
        let inode = Self(Plain::default());
        inode.0.set(12);
        inode
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        self.0.set(0);
    }
}

fn read_inode(world: &Owned) -> bool {
    page(world).file::<Inode>().inspect(|inode| assert_eq!(inode.0.get(), 12)).is_some()
}

#[test]
fn a_file_object_outlives_its_last_user_while_its_cache_is_dropped() {
    assert_eq!(against_a_drop(read_inode), [false, true]);
}

#[test]
fn a_file_object_is_seen_whole_as_it_is_attached() {
    let seen = bounded_model(3, || {
        let world = Owned::with(&[]);
        world.cache.insert(5, page(&world).clone()).unwrap();
        race(&world, [read_inode, |world| world.cache.attach(Inode::new()).is_ok()])
    });
    assert_eq!(seen, [[false, true], [true, true]]);
}

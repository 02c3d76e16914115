// SPDX-License-Identifier: MIT OR Apache-2.0

//! A panic in an item's drop, in an iterator, in an adapter and in the platform.

use std::cell::Cell;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::pin::{pin, Pin};
use std::sync::Arc;

use smp_mm::intrusive::owned::{OwnedAdapter, OwnedList};
use smp_mm::intrusive::ListError::NotHere;
use smp_mm::intrusive::{Adapter, Link};
use smp_mm::Platform;

use crate::fixture::{batch_of, ids, Arcs, Boxes, Drops, Item, Owned, BOMB};
use crate::support::{assert_aborts, assert_panics, Checked};

#[test]
fn a_list_drops_the_items_behind_one_that_panics_and_a_new_list_at_its_address_has_none() {
    let (mut list, drops) = (pin!(Owned::<Arcs>::new()), Drops::default());
    let [first, freed, held] = drops.arcs();
    list.as_ref().splice_front(batch_of([first, Arc::new(drops.bomb(9)), freed, held.clone()]));
    assert_panics(BOMB, || list.set(Owned::new()));
    assert_eq!((drops.take(), Arc::strong_count(&held)), (vec![0, 9, 1], 1));
    assert_eq!(list.as_ref().remove(&held).err(), Some(NotHere));
    list.as_ref().push_front(held).unwrap();
}

#[test]
fn a_batch_drops_the_items_behind_one_that_panics() {
    let drops = Drops::default();
    let batch = batch_of::<Boxes>([drops.bomb(0), drops.item(1), drops.item(2)].map(Box::new));
    assert_panics(BOMB, || drop(batch));
    assert_eq!(drops.take(), [0, 1, 2]);
}

#[test]
fn a_second_panicking_drop_aborts() {
    let drops = Drops::default();
    let batch = || batch_of::<Boxes>([drops.bomb(0), drops.bomb(1)].map(Box::new));
    assert_aborts("panics::a_second_panicking_drop_aborts", BOMB, || drop(batch()));
}

#[test]
fn a_panic_in_a_batch_removal_leaves_each_item_listed_or_released() {
    let (list, items) = (pin!(Owned::<Arcs>::new()), Drops::default().arcs::<50>());
    let list = list.as_ref();
    list.splice_front(batch_of(items.clone()));
    let asked = items.iter().map(|item| &**item).inspect(|item| assert!(item.id < 40, "enough"));
    assert_panics("enough", || list.remove_many(asked));
    let listed = ids(list.lock().iter());
    assert!(listed.len() < 50 && listed.ends_with(&Vec::from_iter(40..50)));
    for item in &items {
        assert_eq!(item.link.is_linked(), listed.contains(&item.id));
        assert_eq!(Arc::strong_count(item), 1 + usize::from(item.link.is_linked()));
    }
}

#[test]
fn a_wrong_adapter_panics_and_leaks_no_item() {
    enum Wrong {}

    impl Adapter for Wrong {
        type Item = Item;
        const OFFSET: usize = Boxes::OFFSET;

        fn link(item: &Item) -> &Link {
            &item.other
        }
    }

    impl OwnedAdapter for Wrong {
        type Pointer = Box<Item>;
    }

    let (list, drops) = (pin!(Owned::<Wrong>::new()), Drops::default());
    assert_panics("Adapter misuse", || list.as_ref().push_front(Box::new(drops.item(0))));
    assert_eq!(drops.take(), [0]);
    assert!(list.as_ref().lock().is_empty());
}

thread_local! {
    /// How many more calls of `enter`, `cpu` and a guard's drop succeed on this thread.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
}

fn burn() {
    let left = FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1)));
    assert!(left != Some(0), "the hook fails");
}

/// [`Checked`], until the fuse burns down. It is its own guard.
struct Fused(#[allow(dead_code, reason = "it is only dropped")] <Checked as Platform>::Guard);

impl Drop for Fused {
    fn drop(&mut self) {
        burn();
    }
}

impl Platform for Fused {
    type Guard = Self;

    fn enter() -> Self {
        burn();
        Self(Checked::enter())
    }

    fn cpu() -> usize {
        burn();
        0
    }
}

#[test]
fn a_panic_in_any_hook_leaves_nothing_locked_or_leaked() {
    fn use_each_call(list: Pin<&OwnedList<Arcs, Fused>>, [a, b, c, d, e]: [Arc<Item>; 5]) {
        list.push_front(a.clone()).unwrap();
        list.splice_front(batch_of([b.clone(), c, d, e]));
        list.remove(&a).unwrap();
        assert_eq!(ids(list.remove_many([&*a, &*b])), [1]);
        assert_eq!(
            [ids(list.pop_front()), ids(list.pop_back()), ids(list.drain())],
            [[2], [4], [3]]
        );
    }

    for calls in 0.. {
        let (list, drops) = (Box::pin(OwnedList::new()), Drops::default());
        FUSE.set(Some(calls));
        let outcome = catch_unwind(AssertUnwindSafe(|| use_each_call(list.as_ref(), drops.arcs())));
        assert_eq!(FUSE.take().is_none(), outcome.is_err(), "only the hook may panic");
        assert!(list.as_ref().try_lock().is_some());
        drop(list);
        let mut dropped = drops.take();
        dropped.sort_unstable();
        assert_eq!(dropped, [0, 1, 2, 3, 4], "after {calls} calls");
        if outcome.is_ok() {
            return assert!(calls > 20);
        }
    }
}

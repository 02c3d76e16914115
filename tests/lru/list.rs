// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe lists, case by case: wrong lists, forgotten values, and callers that panic or lie.

use std::mem::{self, offset_of};
use std::pin::{pin, Pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use smp_mm::intrusive::ListError::{Linked, NotHere};
use smp_mm::intrusive::{Adapter, Batch, Link, List};
use smp_mm::list_adapter;

use crate::fixtures::{batch_of, ids, items, ByOther, Item, Items};
use crate::support::{assert_panics, assert_unmasked, is_masked, Checked};

#[test]
fn a_static_list_needs_no_set_up() {
    static LIST: Items<'static> = List::new();
    static ITEM: Item = Item { id: 7, link: Link::new(), other: Link::new() };
    let list = Pin::static_ref(&LIST);
    assert_eq!(list.remove(&ITEM), Err(NotHere));
    list.push_front(&ITEM).unwrap();
    assert_eq!(ids(list.lock().iter()), [7]);
}

#[test]
fn an_item_is_on_one_list_for_each_link() {
    let items = items::<2>();
    let (first, second) = (pin!(Items::new()), pin!(List::<ByOther, Checked>::new()));
    let (first, second) = (first.into_ref(), second.into_ref());
    for item in &items {
        first.push_front(item).unwrap();
        second.lock().push_back(item).unwrap();
    }
    first.remove(&items[1]).unwrap();
    assert_eq!(ids(first.lock().iter()), [0]);
    assert_eq!(ids(second.lock().iter()), [0, 1]);
}

#[test]
fn the_wrong_list_says_not_here_and_both_stay_whole() {
    let items = items::<4>();
    let (right, wrong) = (pin!(Items::new()), pin!(Items::new()));
    let (right, wrong) = (right.into_ref(), wrong.into_ref());
    right.splice_front(batch_of(&items[..2]));
    wrong.splice_front(batch_of(&items[2..]));

    assert_eq!(wrong.remove(&items[0]), Err(NotHere));
    assert!(wrong.remove_many(&items[..2]).is_empty());
    assert_eq!(wrong.lock().remove(&items[0]), Err(NotHere));
    assert_eq!(wrong.lock().cursor_at(&items[0]).err(), Some(NotHere));
    assert_eq!(wrong.push_front(&items[0]), Err(Linked));
    assert_eq!(ids(right.lock().iter()), [0, 1]);
    assert_eq!(ids(wrong.lock().iter()), [2, 3]);
}

#[test]
fn an_item_in_a_batch_is_on_no_list_and_joins_none() {
    let items = items::<3>();
    let list = pin!(Items::new());
    let list = list.into_ref();
    list.splice_front(batch_of(&items));
    let mut cut = list.lock().cut_back(2);

    assert_eq!(list.remove(&items[1]), Err(NotHere));
    assert_eq!(list.lock().remove(&items[2]), Err(NotHere));
    assert_eq!(list.push_front(&items[1]), Err(Linked));
    assert_eq!(cut.push_front(&items[2]), Err(Linked));
    assert_eq!((ids(list.lock().iter()), ids(cut.iter())), (vec![0], vec![1, 2]));

    drop(cut);
    assert_eq!(items.each_ref().map(|item| item.link.is_linked()), [true, false, false]);
}

#[test]
fn a_dropped_list_unlinks_its_items_for_a_new_one_at_its_address() {
    let items = items::<3>();
    let mut list = pin!(Items::new());
    list.as_ref().splice_front(batch_of(&items));
    list.set(Items::new());

    assert!(items.iter().all(|item| !item.link.is_linked()));
    assert_eq!(list.as_ref().remove(&items[1]), Err(NotHere));
    list.as_ref().push_front(&items[1]).unwrap();
    assert_eq!(ids(list.as_ref().lock().iter()), [1]);
}

#[test]
fn the_items_of_a_forgotten_list_or_batch_are_refused_even_after_they_move() {
    let items = items::<4>();
    let forgotten = Box::pin(Items::new());
    forgotten.as_ref().splice_front(batch_of(&items[..2]));
    mem::forget((forgotten, batch_of(&items[2..])));

    let moved = Box::new(items);
    let list = Box::pin(Items::new());
    for item in moved.iter() {
        assert_eq!(list.as_ref().remove(item), Err(NotHere));
        assert_eq!(list.as_ref().push_front(item), Err(Linked));
    }
}

#[test]
fn a_forgotten_guard_keeps_the_list_locked_until_it_is_dropped() {
    let items = items::<2>();
    let mut list = pin!(List::<crate::fixtures::ByLink, smp_mm::Host>::new());
    list.as_ref().splice_front(batch_of(&items));
    mem::forget(list.as_ref().lock());
    assert!(list.as_ref().try_lock().is_none());

    list.set(List::new());
    assert!(items.iter().all(|item| !item.link.is_linked()));
}

#[test]
fn interrupts_are_masked_just_while_a_guard_lives() {
    let list = pin!(Items::new());
    let list = list.into_ref();
    let guard = list.try_lock().unwrap();
    assert!(is_masked() && list.try_lock().is_none());
    drop(guard);
    assert!(!is_masked());
}

#[test]
fn the_iterator_of_a_batch_removal_may_use_the_list() {
    let items = items::<80>();
    let list = pin!(Items::new());
    let list = list.into_ref();
    list.splice_front(batch_of(&items));
    let even = items.chunks(2).map(|pair| {
        assert_unmasked("the iterator");
        list.lock().remove(&pair[1]).unwrap();
        &pair[0]
    });
    assert!(ids(list.remove_many(even)).into_iter().eq((0..80).step_by(2)));
    assert!(list.lock().is_empty());
}

#[test]
fn a_panic_in_a_batch_removal_leaves_each_item_listed_or_free() {
    let items = items::<50>();
    let list = pin!(Items::new());
    let list = list.into_ref();
    list.splice_front(batch_of(&items));
    let failing = items.iter().inspect(|item| assert!(item.id < 40, "the iterator fails"));
    assert_panics("the iterator fails", || list.remove_many(failing));

    let linked = ids(items.iter().filter(|item| item.link.is_linked()));
    assert_eq!(ids(list.lock().iter()), linked);
    assert!((10..50).contains(&linked.len()));
}

#[test]
fn a_batch_removal_stops_where_its_iterator_first_ends() {
    let items = items::<2>();
    let list = pin!(Items::new());
    let list = list.into_ref();
    list.splice_front(batch_of(&items));
    let mut answers = [Some(&items[0]), None, Some(&items[1])].into_iter();
    assert_eq!(ids(list.remove_many(std::iter::from_fn(|| answers.next()?))), [0]);
}

#[test]
fn an_adapter_whose_link_is_outside_the_item_is_refused() {
    struct Indirect {
        link: Box<Link>,
    }
    list_adapter!(Boxed = Indirect { link });

    let item = Indirect { link: Box::default() };
    assert_panics("Adapter misuse", || Batch::<Boxed>::new().push_back(&item));
    assert!(!item.link.is_linked());
}

#[test]
fn an_adapter_that_reaches_into_the_next_item_is_refused() {
    static PAIR: [Link; 2] = [const { Link::new() }; 2];
    enum Beyond {}
    impl Adapter for Beyond {
        type Item = Link;
        const OFFSET: usize = size_of::<Link>();

        fn link(_: &Link) -> &Link {
            &PAIR[1]
        }
    }

    assert_panics("Adapter misuse", || Batch::<Beyond>::new().push_back(&PAIR[0]));
}

#[test]
fn an_adapter_that_changes_its_answer_changes_no_list() {
    static LIES: AtomicBool = AtomicBool::new(false);
    enum Fickle {}
    impl Adapter for Fickle {
        type Item = Item;
        const OFFSET: usize = offset_of!(Item, link);

        fn link(item: &Item) -> &Link {
            [&item.link, &item.other][usize::from(LIES.load(Relaxed))]
        }
    }

    let items = items::<2>();
    let list = pin!(List::<Fickle, Checked>::new());
    let list = list.into_ref();
    list.push_front(&items[0]).unwrap();
    LIES.store(true, Relaxed);
    assert_panics("Adapter misuse", || list.push_front(&items[1]));
    assert_panics("Adapter misuse", || list.remove(&items[0]));
    assert_panics("Adapter misuse", || list.remove_many(&items));
    assert_panics("Adapter misuse", || list.lock().remove(&items[0]));
    assert_panics("Adapter misuse", || list.lock().push_back(&items[1]));
    assert_eq!(ids(list.lock().drain()), [0]);
}

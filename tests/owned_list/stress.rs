// SPDX-License-Identifier: MIT OR Apache-2.0

//! Owning lists on several threads. The sanitizers run these too.

use std::pin::{pin, Pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, Weak};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use smp_mm::intrusive::owned::OwnedList;

use crate::churn::{churn, Nodes, Restless};
use crate::fixture::{batch_of, ids, Arcs, Boxes, Drops, Item, Owned};

/// Runs `body` on four threads that start together. It gets the thread's index.
fn on_threads<T: Send>(body: impl Fn(usize) -> T + Sync) -> [T; 4] {
    let start = Barrier::new(4);
    let run = |index| {
        start.wait();
        body(index)
    };
    thread::scope(|scope| {
        [0, 1, 2, 3].map(|index| scope.spawn(move || run(index))).map(|it| it.join().unwrap())
    })
}

#[track_caller]
fn assert_each_once(mut ids: Vec<usize>, count: usize) {
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..count));
}

#[test]
fn stress_neighbours_are_removed_and_freed_at_once() {
    let list = pin!(OwnedList::<Nodes, Restless>::new());
    let list = list.as_ref();
    churn(
        Duration::from_secs(3),
        |node| list.push_front(node).unwrap(),
        |node| list.remove(node).unwrap(),
    );
    assert!(list.lock().is_empty());
}

#[test]
fn stress_of_racing_removals_and_pops_exactly_one_gets_each_pointer() {
    let list = pin!(Owned::<Arcs>::new());
    let list = list.as_ref();
    for _ in 0..50 {
        let items = Drops::default().arcs::<512>();
        list.splice_front(batch_of(items.clone()));
        let wins = on_threads(|index| match index {
            0 => ids(std::iter::from_fn(|| list.pop_front())),
            1 => ids(list.remove_many(items.iter().map(|item| &**item))),
            _ => ids(items.iter().filter_map(|item| list.remove(item).ok())),
        });
        assert_each_once(wins.concat(), items.len());
        assert!(items.iter().all(|item| Arc::strong_count(item) == 1));
    }
}

#[test]
fn stress_items_that_move_between_lists_in_both_modes_are_each_freed_once() {
    let lists = [(); 2].map(|()| Box::pin(Owned::<Arcs>::new()));
    let (drops, made) = (Drops::default(), AtomicUsize::new(0));
    // As a kernel's table of ids: it finds an item, but does not keep it alive.
    let table: [Mutex<Weak<Item>>; 8] = Default::default();
    on_threads(|index| {
        let mut rng = Rng::with_seed(index as u64);
        for _ in 0..20_000 {
            let which = rng.usize(..2);
            let (list, other) = (lists[which].as_ref(), lists[1 - which].as_ref());
            let mut slot = table[rng.usize(..table.len())].lock().unwrap();
            let Some(item) = slot.upgrade() else {
                let item = Arc::new(drops.item(made.fetch_add(1, Relaxed)));
                *slot = Arc::downgrade(&item);
                drop(slot);
                list.push_front(item).unwrap();
                continue;
            };
            drop(slot);
            match rng.u8(..8) {
                0..3 => drop(list.remove(&item)),
                3 | 4 => {
                    list.remove(&item).into_iter().for_each(|it| other.push_front(it).unwrap())
                }
                5 => other.splice_front(list.remove_many([&*item])),
                6 => other.splice_front(list.drain()),
                _ => drop(list.pop_back()),
            }
        }
    });
    drop(lists);
    assert_each_once(drops.take(), made.into_inner());
}

#[test]
fn stress_boxes_that_one_thread_pushes_are_freed_once_by_another() {
    const EACH: usize = 10_000;
    let (list, drops) = (Box::pin(Owned::<Boxes>::new()), Drops::default());
    let shared: Pin<&Owned<Boxes>> = list.as_ref();
    on_threads(|index| {
        for id in index * EACH..(index + 1) * EACH {
            shared.push_front(Box::new(drops.item(id))).unwrap();
            assert!(shared.pop_back().is_some());
        }
    });
    assert_each_once(drops.take(), 4 * EACH);
}

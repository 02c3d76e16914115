// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe lists on several threads.

use std::pin::{pin, Pin};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::sync::Barrier;

use fastrand::Rng;
use smp_mm::intrusive::Batch;

use crate::fixtures::{ids, items, on_cpus, rounds, Items};

#[test]
fn stress_of_racing_adds_or_removals_of_one_item_exactly_one_wins() {
    let items = items::<512>();
    let lists = [pin!(Items::new()), pin!(Items::new())];
    let lists = lists.map(Pin::into_ref);
    let all_added = Barrier::new(4);
    for _ in 0..50 {
        let wins = on_cpus([0, 1, 2, 3], |cpu| {
            let added = ids(items.iter().filter(|item| lists[cpu % 2].push_front(item).is_ok()));
            all_added.wait();
            [added, ids(items.iter().filter(|item| lists[cpu % 2].remove(item).is_ok()))]
        });
        let of_list = |list: usize, phase: usize| {
            let mut ids = [&wins[list][phase][..], &wins[list + 2][phase]].concat();
            ids.sort_unstable();
            ids
        };
        assert_eq!([of_list(0, 0), of_list(1, 0)], [of_list(0, 1), of_list(1, 1)]);
        let mut added = [of_list(0, 0), of_list(1, 0)].concat();
        added.sort_unstable();
        assert_eq!(added, ids(&items));
    }
}

#[test]
fn stress_items_that_move_between_lists_in_both_modes_are_never_lost() {
    const ITEMS: usize = 12;
    let items = items::<ITEMS>();
    let lists = [pin!(Items::new()), pin!(Items::new())];
    let lists = lists.map(Pin::into_ref);
    // For each list and item, its adds less its removals.
    let stays: [[AtomicIsize; ITEMS]; 2] = Default::default();
    on_cpus([0, 0, 5, usize::MAX], |index| {
        let mut rng = Rng::with_seed(index as u64);
        for _ in rounds(20_000) {
            let (which, from) = (rng.usize(..2), rng.usize(..ITEMS));
            let (list, some) = (lists[which], &items[from..ITEMS.min(from + 4)]);
            let (change, changed) = match rng.u8(..8) {
                0 | 1 => (1, ids(list.push_front(&some[0]).ok().map(|()| &some[0]))),
                2 | 3 => {
                    let mut batch = Batch::new();
                    let added = ids(some.iter().filter(|&item| batch.push_front(item).is_ok()));
                    list.splice_front(batch);
                    (1, added)
                }
                4 | 5 => (-1, ids(list.remove(&some[0]).ok().map(|()| &some[0]))),
                6 => (-1, ids(list.remove_many(some))),
                _ => (-1, ids(list.lock().cut_back(2))),
            };
            for id in changed {
                stays[which][id].fetch_add(change, Relaxed);
            }
        }
    });
    for (list, stays) in lists.iter().zip(stays) {
        let mut found = [0; ITEMS];
        list.lock().drain().for_each(|item| found[item.id] += 1);
        assert_eq!(found, stays.map(AtomicIsize::into_inner));
    }
    assert!(items.iter().all(|item| !item.link.is_linked()));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Safe lists, used by every CPU and by its timer interrupt.

use crate::interrupted::stress_with_interrupts;
use crate::kernel::Halting;
use core::pin::Pin;
use core::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use fastrand::Rng;
use smp_mm::intrusive::{Batch, Link, List};
use smp_mm::list_adapter;

struct Item {
    link: Link,
    /// For each list, the item's adds less its removals.
    stays: [AtomicIsize; 2],
}

list_adapter!(ByLink = Item { link });

static ITEMS: [Item; 16] =
    [const { Item { link: Link::new(), stays: [AtomicIsize::new(0), AtomicIsize::new(0)] } }; 16];
static LISTS: [List<'static, ByLink, Halting>; 2] = [List::new(), List::new()];

/// Counts `change` for each of `items` on the list `which`, and says whether there were any.
fn record(which: usize, change: isize, items: impl IntoIterator<Item = &'static Item>) -> bool {
    items.into_iter().inspect(|item| _ = item.stays[which].fetch_add(change, Relaxed)).count() != 0
}

fn random_change(rng: &mut Rng) -> bool {
    let (which, some) = (rng.usize(..2), &ITEMS[rng.usize(..ITEMS.len() - 2)..][..3]);
    let (list, item) = (Pin::static_ref(&LISTS[which]), &some[rng.usize(..3)]);
    match rng.u8(..9) {
        0 | 1 => list.push_front(item).is_ok() && record(which, 1, [item]),
        2 | 3 => list.remove(item).is_ok() && record(which, -1, [item]),
        4 | 5 => {
            let mut batch = Batch::new();
            let any = record(which, 1, some.iter().filter(|&item| batch.push_back(item).is_ok()));
            list.splice_front(batch);
            any
        }
        6 => record(which, -1, list.remove_many(some)),
        7 => list.lock().push_back(item).is_ok() && record(which, 1, [item]),
        _ => record(which, -1, list.lock().cut_back(2)),
    }
}

fn items_that_move_between_lists_are_never_lost() {
    stress_with_interrupts(random_change);
    for (which, list) in LISTS.iter().enumerate() {
        record(which, -1, Pin::static_ref(list).lock().drain());
    }
    for item in &ITEMS {
        assert!(!item.link.is_linked() && item.stays.iter().all(|stays| stays.load(Relaxed) == 0));
    }
}

board::tests![items_that_move_between_lists_are_never_lost];

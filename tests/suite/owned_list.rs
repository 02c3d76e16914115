// SPDX-License-Identifier: MIT OR Apache-2.0

//! Owning lists, whose items every CPU and its timer interrupt make, remove and free.

use crate::interrupted::stress_with_interrupts;
use crate::kernel::Halting;
use crate::support::stress;
use alloc::{boxed::Box, sync::Arc};
use core::pin::{pin, Pin};
use core::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use core::{mem, ptr};
use fastrand::Rng;
use smp_mm::intrusive::owned::{OwnedBatch, OwnedList};
use smp_mm::intrusive::Link;
use smp_mm::list_adapter;
use smp_mm::sync::IrqMutex;

/// The items made less those dropped.
static LIVE: AtomicIsize = AtomicIsize::new(0);

struct Item {
    run: Link,
    all: Link,
    /// Whether it must be dropped with interrupts on.
    picky: bool,
}

impl Item {
    fn new(picky: bool) -> Self {
        LIVE.fetch_add(1, Relaxed);
        Self { run: Link::new(), all: Link::new(), picky }
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        assert!(!self.run.is_linked() && !self.all.is_linked(), "a linked item is dropped");
        assert!(!self.picky || board::interrupts::are_enabled(), "a drop with interrupts masked");
        LIVE.fetch_sub(1, Relaxed);
    }
}

list_adapter!(Runnable = Arc<Item>: Item { run });
list_adapter!(All = Arc<Item>: Item { all });
list_adapter!(Boxed = Box<Item>: Item { run });

static QUEUES: [OwnedList<Runnable, Halting>; 2] = [OwnedList::new(), OwnedList::new()];
static EVERY: OwnedList<All, Halting> = OwnedList::new();
static TABLE: [IrqMutex<Option<Arc<Item>>, Halting>; 8] = [const { IrqMutex::new(None) }; 8];

/// Takes an item off its queue and off the list of all, which frees it unless it is in use.
fn retire(item: Arc<Item>) {
    QUEUES.iter().for_each(|queue| drop(Pin::static_ref(queue).remove(&item)));
    let listed = Pin::static_ref(&EVERY).remove(&item).expect("only its retirer removes it");
    assert!(ptr::eq(&*listed, &*item));
}

fn random_change(rng: &mut Rng) -> bool {
    let (which, slot) = (rng.usize(..2), &TABLE[rng.usize(..TABLE.len())]);
    let (queue, other) = (Pin::static_ref(&QUEUES[which]), Pin::static_ref(&QUEUES[1 - which]));
    let found = slot.lock().clone();
    match (rng.u8(..10), found) {
        (0..4, _) | (_, None) => {
            let item = Arc::new(Item::new(false));
            Pin::static_ref(&EVERY).push_front(item.clone()).unwrap();
            queue.push_front(item.clone()).unwrap();
            let old = slot.lock().replace(item);
            old.map(retire).is_some()
        }
        (4..7, Some(item)) => queue.remove(&item).is_ok_and(|it| other.push_front(it).is_ok()),
        (7, Some(item)) => queue.push_front(item).is_ok(),
        (8, Some(item)) => {
            let batch = queue.remove_many([&*item]);
            let any = !batch.is_empty();
            other.splice_front(batch);
            any
        }
        _ => queue.pop_back().is_some(),
    }
}

fn arcs_on_two_lists_are_each_freed_once() {
    stress_with_interrupts(random_change);
    TABLE.iter().filter_map(|slot| mem::take(&mut *slot.lock())).for_each(retire);
    QUEUES.iter().for_each(|queue| drop(Pin::static_ref(queue).drain()));
    assert!(Pin::static_ref(&EVERY).lock().is_empty());
    assert_eq!(LIVE.load(Relaxed), 0);
}

fn boxes_are_dropped_with_interrupts_on() {
    let mut list = pin!(OwnedList::<Boxed, Halting>::new());
    let shared = list.as_ref();
    let fill = || {
        let mut batch = OwnedBatch::new();
        (0..3).for_each(|_| batch.push_back(Box::new(Item::new(true))).unwrap());
        shared.splice_front(batch);
    };
    stress(200, |_, _| {
        fill();
        let cut = shared.lock().cut_back(2);
        assert!(cut.len() == 2 && shared.pop_front().is_some());
        true
    });
    fill();
    assert_eq!(LIVE.load(Relaxed), 3);
    list.set(OwnedList::new());
    assert_eq!(LIVE.load(Relaxed), 0);
}

board::tests![arcs_on_two_lists_are_each_freed_once, boxes_are_dropped_with_interrupts_on];

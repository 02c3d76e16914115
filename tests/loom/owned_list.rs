// SPDX-License-Identifier: MIT OR Apache-2.0

//! The owning list: an item is freed as soon as it has left, while its neighbours are removed.
//!
//! Freeing writes the item's link as plain memory. So loom fails any access to the link that is not
//! ordered before that, whether it comes earlier or later in the schedule.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::pin::Pin;
use std::process::Command;
use std::rc::Rc;
use std::{array, env, ptr};

use loom::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::AcqRel};
use smp_mm::intrusive::owned::{OwnedBatch, OwnedList, Pointer, Shared};
use smp_mm::intrusive::{Link, List};
use smp_mm::list_adapter;

use crate::kernel::{assert_unmasked, keep, Loom};
use crate::support::{bounded_model, race, Plain};

/// Its memory lasts for the schedule, so that a late access is a failure and not a crash.
struct Item {
    id: usize,
    link: Link,
    payload: Plain,
    count: AtomicUsize,
    frees: Cell<usize>,
}

impl Item {
    fn new(id: usize, count: usize) -> Self {
        let (link, payload) = Default::default();
        Self { id, link, payload, count: AtomicUsize::new(count), frees: Cell::new(0) }
    }

    fn free(&self) {
        /// The layout of a [`Link`].
        #[repr(C)]
        struct Words([AtomicPtr<()>; 2], AtomicUsize);
        const { assert!(size_of::<Words>() == size_of::<Link>()) };

        assert_unmasked("free");
        // SAFETY: loom's atomics are handles, which have no drop and whose copies are the same atomic.
        let Words(links, mut owner) = unsafe { ptr::from_ref(&self.link).cast::<Words>().read() };
        links.into_iter().for_each(|mut link| link.with_mut(|_| ()));
        owner.with_mut(|_| ());
        self.payload.increment();
        self.frees.set(self.frees.get() + 1);
    }
}

/// One count on an item. The last frees it.
struct Counted(&'static Item);

impl Deref for Counted {
    type Target = Item;

    fn deref(&self) -> &Item {
        self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if !std::thread::panicking() && self.count.fetch_sub(1, AcqRel) == 1 {
            self.free();
        }
    }
}

// SAFETY: an item stays where it is for the schedule, and is only ever shared.
unsafe impl Pointer for Counted {
    type Ownership = Shared;

    fn into_raw(this: Self) -> *const Item {
        ManuallyDrop::new(this).0
    }

    unsafe fn from_raw(raw: *const Item) -> Self {
        // SAFETY: as above.
        Self(unsafe { &*raw })
    }
}

list_adapter!(ByLink = Counted: Item { link });

struct World {
    items: &'static [Item; 3],
    lists: [Pin<Box<OwnedList<ByLink, Loom>>>; 2],
}

impl World {
    fn list(&self, which: usize) -> Pin<&OwnedList<ByLink, Loom>> {
        self.lists[which].as_ref()
    }

    /// One of the counts that the item began with.
    fn take(&self, id: usize) -> Counted {
        Counted(&self.items[id])
    }

    /// Removes an item that no other thread has, and so frees it.
    fn free(&self, id: usize) -> bool {
        self.list(0).remove(&self.items[id]).is_ok()
    }

    /// Removes an item that other threads have too, under a count of our own.
    fn try_remove(&self, id: usize) -> bool {
        self.list(0).remove(&self.take(id)).is_ok()
    }

    /// Removes an item, pushes it on the list `to`, and frees it from there.
    fn move_and_free(&self, id: usize, to: usize) -> bool {
        let item = self.list(0).remove(&self.items[id]).unwrap();
        self.list(to).push_front(item).unwrap();
        self.list(to).remove(&self.items[id]).is_ok()
    }
}

/// Races `bodies` on a list of the first `len` items, which begin with `counts`. An outcome is the
/// results, and the items left on the list. Each item with a count must be freed once in the end.
fn outcomes<const N: usize>(
    preemptions: usize,
    len: usize,
    counts: [usize; 3],
    bodies: [fn(&World) -> bool; N],
) -> Vec<([bool; N], Vec<usize>)> {
    bounded_model(preemptions, move || {
        let items = keep(array::from_fn(|id| Item::new(id, counts[id])));
        let world = Rc::new(World { items, lists: array::from_fn(|_| Box::pin(OwnedList::new())) });
        (0..len).for_each(|id| world.list(0).lock().push_back(world.take(id)).unwrap());
        let results = race(&world, bodies);

        let list = world.list(0).try_lock().expect("nobody is left inside");
        let left = Vec::from_iter(list.iter().map(|item| item.id));
        assert_eq!(list.iter().rev().count(), left.len());
        drop(list);
        drop(world);
        assert_eq!(items.each_ref().map(|item| item.frees.get()), counts.map(|it| it.min(1)));
        (results, left)
    })
}

#[test]
fn two_neighbours_are_removed_and_freed_at_once() {
    assert_eq!(outcomes(4, 3, [1; 3], [|it| it.free(0), |it| it.free(1)]), [([true; 2], vec![2])]);
}

/// The same on the borrowing list, which is the same code with no protection. A failing model can
/// abort, so it runs in a process of its own.
#[test]
fn without_the_protection_a_freed_neighbour_is_touched() {
    const IN_CHILD: &str = "SMP_MM_TEST_UNPROTECTED";
    type Borrowing = (Pin<&'static List<'static, ByLink, Loom>>, &'static [Item; 3]);

    fn free<const ID: usize>((list, items): &Borrowing) {
        list.remove(&items[ID]).unwrap();
        items[ID].free();
    }

    if env::var_os(IN_CHILD).is_some() {
        bounded_model(4, || {
            let items = keep(array::from_fn(|id| Item::new(id, 1)));
            let list = Pin::static_ref(keep(List::new()));
            items.iter().for_each(|item| list.lock().push_back(item).unwrap());
            race(&Rc::new((list, items)), [free::<0>, free::<1>]);
        });
        return;
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["without_the_protection_a_freed_neighbour", "--nocapture"]).env(IN_CHILD, "1");
    let output = child.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains("Causality violation"), "{message}");
}

#[test]
fn three_neighbours_are_removed_and_freed_at_once() {
    assert_eq!(
        outcomes(1, 3, [1; 3], [|it| it.free(0), |it| it.free(1), |it| it.free(2)]),
        [([true; 3], vec![])]
    );
}

#[test]
fn a_remover_outlasts_two_predecessors() {
    assert_eq!(
        outcomes(3, 3, [1; 3], [|it| it.free(2), |it| it.free(1) && it.free(0)]),
        [([true; 2], vec![])]
    );
}

#[test]
fn a_batch_removal_frees_both_neighbours_of_a_remover() {
    let both_ends = |it: &World| it.list(0).remove_many([&it.items[0], &it.items[2]]).len() == 2;
    assert_eq!(outcomes(3, 3, [1; 3], [both_ends, |it| it.free(1)]), [([true; 2], vec![])]);
}

#[test]
fn a_neighbour_is_freed_from_another_list() {
    assert_eq!(
        outcomes(3, 2, [1, 1, 0], [|it| it.free(1), |it| it.move_and_free(0, 1)]),
        [([true; 2], vec![])]
    );
}

#[test]
fn a_neighbour_comes_back_at_the_same_address_and_is_freed() {
    assert_eq!(
        outcomes(3, 2, [1, 1, 0], [|it| it.free(1), |it| it.move_and_free(0, 0)]),
        [([true; 2], vec![])]
    );
}

#[test]
fn a_pop_frees_the_neighbour_of_a_remover() {
    assert_eq!(
        outcomes(3, 2, [1, 1, 0], [|it| it.free(1), |it| it.list(0).pop_front().is_some()]),
        [([true; 2], vec![])]
    );
}

#[test]
fn a_push_is_freed_in_front_of_a_remover() {
    let push_and_free = |it: &World| it.list(0).push_front(it.take(1)).is_ok() && it.free(1);
    assert_eq!(outcomes(3, 1, [1, 1, 0], [|it| it.free(0), push_and_free]), [([true; 2], vec![])]);
}

#[test]
fn items_are_freed_while_their_splice_is_under_way() {
    fn write_and_splice(world: &World) -> bool {
        let mut batch = OwnedBatch::new();
        for id in [1, 2] {
            world.items[id].payload.increment();
            batch.push_back(world.take(id)).unwrap();
        }
        world.list(0).splice_front(batch);
        true
    }
    assert_eq!(
        outcomes(3, 1, [1, 2, 1], [write_and_splice, |it| it.try_remove(1) & it.free(0)]),
        [([true, false], vec![1, 2]), ([true, true], vec![2])]
    );
}

#[test]
fn of_two_removals_one_gets_the_pointer() {
    assert_eq!(
        outcomes(3, 2, [3, 1, 0], [|it| it.try_remove(0), |it| it.try_remove(0)]),
        [([false, true], vec![1]), ([true, false], vec![1])]
    );
}

#[test]
fn a_pop_may_get_the_pointer_of_a_remover_that_falls_back() {
    let free_and_pop = |it: &World| it.free(1) && it.list(0).pop_front().is_some();
    assert_eq!(
        outcomes(3, 2, [2, 1, 0], [|it| it.try_remove(0), free_and_pop]),
        [([false, true], vec![]), ([true, false], vec![])]
    );
}

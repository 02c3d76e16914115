// SPDX-License-Identifier: MIT OR Apache-2.0

//! Who holds the pointer after each call.

use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::ops::Deref;
use std::pin::{pin, Pin};
use std::sync::Arc;

use smp_mm::intrusive::owned::{Pointer, Shared};
use smp_mm::intrusive::ListError::{Linked, NotHere};
use smp_mm::intrusive::{Link, List};
use smp_mm::list_adapter;

use crate::fixture::{batch_of, ids, Arcs, Boxes, Drops, Item, OtherArcs, Owned};
use crate::support::{assert_unmasked, is_masked, keep, Checked};

#[test]
fn a_removal_returns_the_pushed_pointer_and_the_list_keeps_no_clone() {
    static LIST: Owned<Arcs> = Owned::new();
    let (list, [item]) = (Pin::static_ref(&LIST), Drops::default().arcs());
    list.push_front(item.clone()).unwrap();
    assert_eq!(Arc::strong_count(&item), 2);

    let removed = list.remove(&item).unwrap();
    assert!(Arc::ptr_eq(&removed, &item));
    assert_eq!(list.remove(&item).err(), Some(NotHere));
    drop(item);
    // The item moves, and its link is as good as new.
    list.push_front(Arc::new(Arc::into_inner(removed).unwrap())).unwrap();
    assert_eq!(ids(list.drain()), [0]);
}

#[test]
fn a_refused_push_hands_the_pointer_back() {
    let (first, second) = (pin!(Owned::<Arcs>::new()), pin!(Owned::<Arcs>::new()));
    let [item] = Drops::default().arcs();
    first.as_ref().push_front(item.clone()).unwrap();
    for list in [first.as_ref(), second.as_ref()] {
        let refused = list.push_front(item.clone()).unwrap_err();
        assert_eq!(refused.error, Linked);
        assert_eq!(refused.to_string(), Linked.to_string());
        assert!(Arc::ptr_eq(&refused.pointer, &item));
        assert_eq!(Arc::strong_count(&item), 3);
    }
}

#[test]
fn an_arc_is_on_one_list_for_each_link_and_lives_until_it_leaves_the_last() {
    let (first, second) = (pin!(Owned::<Arcs>::new()), pin!(Owned::<OtherArcs>::new()));
    let (first, second, drops) = (first.as_ref(), second.as_ref(), Drops::default());
    for item in drops.arcs::<2>() {
        first.push_front(item.clone()).unwrap();
        second.lock().push_back(item).unwrap();
    }
    let item = first.lock().cursor().move_next().clone_pointer().unwrap();
    drop(first.drain());
    assert_eq!((drops.take(), ids(second.lock().iter())), (vec![], vec![0, 1]));
    drop((second.remove(&item).unwrap(), item));
    assert_eq!(drops.take(), [1]);
}

#[test]
fn the_wrong_list_says_not_here_and_both_stay_whole() {
    let (right, wrong) = (pin!(Owned::<Arcs>::new()), pin!(Owned::<Arcs>::new()));
    let (right, wrong, [a, b, c]) = (right.as_ref(), wrong.as_ref(), Drops::default().arcs());
    right.push_front(a.clone()).unwrap();
    wrong.push_front(b).unwrap();
    let _batch = batch_of::<Arcs>([c.clone()]);
    for item in [&a, &c] {
        assert_eq!(wrong.remove(item).err(), Some(NotHere));
        assert!(wrong.remove_many([&**item]).is_empty());
        assert_eq!(wrong.lock().remove(item).err(), Some(NotHere));
        assert_eq!(wrong.lock().cursor_at(item).err(), Some(NotHere));
        assert_eq!(Arc::strong_count(item), 2);
    }
    assert_eq!([ids(right.drain()), ids(wrong.drain())], [[0], [1]]);
}

#[test]
fn one_link_serves_a_borrowing_list_and_an_owning_one_in_turn() {
    let [item] = Drops::default().arcs();
    let (owning, borrowing) = (pin!(Owned::<Arcs>::new()), pin!(List::<Arcs, Checked>::new()));
    let (owning, borrowing) = (owning.as_ref(), borrowing.as_ref());
    borrowing.push_front(&item).unwrap();
    assert_eq!(owning.remove(&item).err(), Some(NotHere));
    let refused = owning.push_front(item.clone()).unwrap_err();

    borrowing.remove(&item).unwrap();
    owning.push_front(refused.pointer).unwrap();
    assert_eq!((borrowing.remove(&item), borrowing.push_front(&item)), (Err(NotHere), Err(Linked)));
    assert_eq!(ids(owning.pop_back()), [0]);
}

#[test]
fn a_pinned_box_comes_back_at_its_address() {
    list_adapter!(Pinned = Pin<Box<Item>>: Item { link });
    let (list, item) = (pin!(Owned::<Pinned>::new()), Box::pin(Drops::default().item(0)));
    let address = &raw const *item;
    list.as_ref().push_front(item).unwrap();
    assert!(std::ptr::eq(&*list.as_ref().pop_front().unwrap(), address));
}

#[test]
fn a_pointer_of_the_kernels_own_keeps_its_count_and_runs_outside_shared_mode() {
    struct Inode {
        count: Cell<usize>,
        link: Link,
    }
    struct InodeRef(*const Inode);

    impl Deref for InodeRef {
        type Target = Inode;

        fn deref(&self) -> &Inode {
            // SAFETY: the inode outlives the list.
            unsafe { &*self.0 }
        }
    }

    impl Drop for InodeRef {
        fn drop(&mut self) {
            self.count.set(self.count.get() - 1);
        }
    }

    // SAFETY: the inode stays where it is, and is only ever shared.
    unsafe impl Pointer for InodeRef {
        type Ownership = Shared;

        fn into_raw(this: Self) -> *const Inode {
            assert_unmasked("into_raw");
            ManuallyDrop::new(this).0
        }

        unsafe fn from_raw(raw: *const Inode) -> Self {
            assert_unmasked("from_raw");
            Self(raw)
        }
    }

    list_adapter!(Inodes = InodeRef: Inode { link });
    let inode = Inode { count: Cell::new(1), link: Link::new() };
    let list = Box::pin(Owned::<Inodes>::new());
    list.as_ref().push_front(InodeRef(&inode)).unwrap();
    let removed = list.as_ref().remove(&inode).unwrap();
    list.as_ref().push_front(removed).unwrap();
    assert_eq!(inode.count.get(), 1);
    drop(list);
    assert_eq!(inode.count.get(), 0);
}

#[test]
fn a_dropped_list_drops_its_items_in_order_with_interrupts_on() {
    let (list, drops) = (Box::pin(Owned::<Boxes>::new()), Drops::default());
    list.as_ref().splice_front(batch_of((0..100).map(|id| Box::new(drops.item(id)))));
    assert_eq!(drops.take(), []);
    drop(list);
    assert_eq!(drops.take(), Vec::from_iter(0..100));
}

#[test]
fn the_pops_of_the_list_end_their_section_before_their_result_is_dropped() {
    let (list, drops) = (pin!(Owned::<Boxes>::new()), Drops::default());
    let list = list.as_ref();
    list.splice_front(batch_of((0..4).map(|id| Box::new(drops.item(id)))));
    drop(list.pop_back());
    drop(list.pop_front());
    drop(list.drain());
    assert_eq!(drops.take(), [3, 0, 1, 2]);
}

#[test]
fn a_forgotten_list_or_batch_leaks_its_items_which_no_other_list_takes() {
    let (drops, other) = (Drops::default(), pin!(Owned::<Arcs>::new()));
    let [listed, batched] = keep(drops.arcs());
    let list = Box::pin(Owned::<Arcs>::new());
    list.as_ref().push_front(listed.clone()).unwrap();
    mem::forget(list);
    mem::forget(batch_of::<Arcs>([batched.clone()]));
    for item in [listed, batched] {
        assert_eq!(other.as_ref().push_front(item.clone()).unwrap_err().error, Linked);
        assert_eq!(other.as_ref().remove(item).err(), Some(NotHere));
        assert_eq!(Arc::strong_count(item), 2);
    }
}

#[test]
fn a_forgotten_guard_keeps_the_list_locked_but_its_drop_still_frees_the_items() {
    let (list, drops) = (Box::pin(Owned::<Boxes>::new()), Drops::default());
    list.as_ref().splice_front(batch_of((0..3).map(|id| Box::new(drops.item(id)))));
    // The thread's interrupts stay masked for good.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            mem::forget(list.as_ref().lock());
            assert!(is_masked());
        });
    });
    assert!(list.as_ref().try_lock().is_none());
    drop(list);
    assert_eq!(drops.take(), [0, 1, 2]);
}

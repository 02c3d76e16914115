// SPDX-License-Identifier: MIT OR Apache-2.0

//! Heads, walks, the validator and `container_of!`.

use std::cell::Cell;
use std::sync::mpsc;
use std::{ptr, thread};

use smp_mm::list::{self, Corruption};
use smp_mm::{container_of, ListHead};

use super::Arena;

#[test]
fn a_static_head_starts_empty() {
    static HEAD: ListHead = ListHead::empty(&HEAD);
    // SAFETY: a static does not move, and nothing changes this one.
    assert_eq!(unsafe { list::list_validate(&HEAD) }, Ok(0));
}

#[test]
fn a_list_that_c_built_is_a_list() {
    #[repr(C)]
    struct CHead {
        next: *mut CHead,
        prev: *mut CHead,
    }
    let mut nodes = [(); 3].map(|()| CHead { next: ptr::null_mut(), prev: ptr::null_mut() });
    let base = nodes.as_mut_ptr();
    let at = |index: usize| base.wrapping_add(index % 3);
    // SAFETY: the pointers are to the array, which has the layout of three `ListHead`s.
    unsafe {
        (0..3).for_each(|i| at(i).write(CHead { next: at(i + 1), prev: at(i + 2) }));
        assert_eq!((*base.cast::<ListHead>()).next(), at(1).cast());
        list::smp_list_del(at(1).cast());
        assert_eq!([(*base).next, (*at(2)).prev], [at(2), base]);
    }
}

#[test]
fn container_of_follows_a_nested_field() {
    #[derive(Default)]
    #[repr(C)]
    struct Outer {
        padding: [u64; 3],
        inner: (u8, ListHead),
    }
    let outer = Outer::default();
    assert_eq!(container_of!(&raw const outer.inner.1, Outer, inner.1), &raw const outer);
}

#[test]
fn a_deleted_node_holds_two_distinct_poisons() {
    for delete in [list::list_del, list::smp_list_del] {
        let arena = Arena::new(2);
        arena.build(0, 1..2);
        // SAFETY: the node is linked, and one thread uses the list.
        unsafe { delete(arena.link(1)) };
        let [next, prev] = arena.snapshot()[1];
        assert!(next != prev && !next.is_aligned() && !prev.is_aligned());
    }
}

#[test]
fn a_walk_from_both_ends_yields_each_node_once_and_may_delete_it() {
    for len in 0..=4 {
        for ends in 0..1 << len {
            let arena = Arena::new(5);
            let mut expected = (1..=len).map(|id| arena.link(id));
            // SAFETY: only nodes that the walk has yielded are deleted.
            unsafe {
                let mut walk = list::list_iter(arena.build(0, 1..len + 1));
                for step in 0..len {
                    let (node, wanted) = match ends >> step & 1 {
                        0 => (walk.next(), expected.next()),
                        _ => (walk.next_back(), expected.next_back()),
                    };
                    assert_eq!(node, wanted);
                    list::list_del(node.unwrap());
                }
                assert_eq!([walk.next(), walk.next_back()], [None, None]);
            }
            assert_eq!(arena.read(0), []);
        }
    }
}

#[test]
fn the_validator_finds_every_wrong_link() {
    let arena = Arena::new(5);
    arena.build(4, 0..0);
    for id in 0..4 {
        let (next, prev) = ((id + 1) % 4, (id + 3) % 4);
        let verdict = |direction, to| {
            let head = arena.build(0, 1..4);
            arena.redirect(id, direction, to);
            // SAFETY: each link is null or a live node.
            unsafe { list::list_validate(head) }.err()
        };
        assert_eq!(verdict(0, ptr::null()), Some(Corruption::Unlinked(id)));
        // These include every cycle that avoids the head.
        for to in 0..5 {
            let link = arena.link(to);
            assert_eq!(verdict(0, link), (to != next).then_some(Corruption::Mismatch(id)));
            assert_eq!(verdict(1, link), (to != prev).then_some(Corruption::Mismatch(prev)));
        }
    }
}

#[test]
fn a_head_with_either_link_elsewhere_is_not_carefully_empty() {
    for direction in 0..2 {
        let arena = Arena::new(2);
        let head = arena.build(0, 0..0);
        arena.redirect(0, direction, arena.link(1));
        // SAFETY: the head is live.
        assert!(!unsafe { list::list_empty_careful(head) });
    }
}

#[test]
fn stress_a_waiter_frees_its_entry_once_it_is_carefully_empty() {
    struct Waiter {
        link: ListHead,
        answer: Cell<u32>,
    }
    const ROUNDS: u32 = 2000;
    static QUEUE: ListHead = ListHead::empty(&QUEUE);
    let (joined, waiters) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in waiters {
                // SAFETY: the waiter has handed the list over, and waits for the removal.
                unsafe {
                    (*container_of!(QUEUE.next(), Waiter, link)).answer.set(round);
                    list::list_del_init_careful(QUEUE.next());
                }
            }
        });
        for round in 1..=ROUNDS {
            let waiter = Box::new(Waiter { link: ListHead::new(), answer: Cell::new(0) });
            let whole: *const Waiter = &*waiter;
            // SAFETY: the box stays until it has left the list, which the waker is not yet using.
            unsafe {
                list::list_add(&raw const (*whole).link, &QUEUE);
                joined.send(round).unwrap();
                while !list::list_empty_careful(&waiter.link) {
                    thread::yield_now();
                }
            }
            assert_eq!(waiter.answer.get(), round);
        }
        drop(joined);
    });
}

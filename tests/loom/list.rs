// SPDX-License-Identifier: MIT OR Apache-2.0

//! `smp_list_del`, `smp_list_add` and `smp_list_splice` against each other, and the careful pair.

use std::cell::OnceCell;
use std::rc::Rc;

use smp_mm::{container_of, list, ListHead};

use crate::support::{bounded_model, model, race, Plain};

const NODES: usize = 4;

struct Node {
    id: usize,
    link: ListHead,
    payload: Plain,
}

/// A shared list and its nodes.
///
/// A node is made by the first thread that uses it. loom counts that as a plain write to its links,
/// so it fails a thread that reaches a new node without an acquire.
#[derive(Default)]
struct World {
    head: ListHead,
    nodes: [OnceCell<Node>; NODES],
    /// A private list for each node.
    homes: [OnceCell<ListHead>; NODES],
}

impl World {
    /// A list of the nodes below `len`.
    fn with(len: usize) -> Rc<Self> {
        let world = Rc::new(Self::default());
        // SAFETY: the `Rc` keeps every node in place, and no other thread has it yet.
        unsafe {
            list::init_list_head(&world.head);
            (0..len).for_each(|id| list::list_add_tail(world.link(id), &world.head));
        }
        world
    }

    fn node(&self, id: usize) -> &Node {
        self.nodes[id].get_or_init(|| Node { id, link: ListHead::new(), payload: Plain::default() })
    }

    fn link(&self, id: usize) -> *const ListHead {
        let node: *const Node = self.node(id);
        // SAFETY: it points at a live node.
        unsafe { &raw const (*node).link }
    }

    /// Makes a private list of `ids`, whose payloads it writes.
    fn gather(&self, ids: &[usize]) -> *const ListHead {
        let home = self.homes[ids[0]].get_or_init(ListHead::new);
        // SAFETY: this thread has the head and the nodes to itself.
        unsafe {
            list::init_list_head(home);
            for &id in ids {
                self.node(id).payload.increment();
                list::list_add_tail(self.link(id), home);
            }
        }
        home
    }

    fn add(&self, id: usize) {
        self.node(id).payload.increment();
        // SAFETY: the node is on no list, and only `smp_list_*` calls use the shared one.
        unsafe { list::smp_list_add(self.link(id), &self.head) };
    }

    fn splice(&self, ids: &[usize]) {
        let batch = self.gather(ids);
        // SAFETY: the batch is private, and only `smp_list_*` calls use the shared list.
        unsafe { list::smp_list_splice(batch, &self.head) };
        assert_eq!(walk(batch), []);
    }

    fn remove(&self, id: usize) {
        // SAFETY: each model gives a linked node one remover, and all nodes outlive the threads.
        unsafe { list::smp_list_del(self.link(id)) };
    }

    /// Removes a node and at once puts it on a private list, which a late write would break.
    fn take(&self, id: usize) {
        self.remove(id);
        self.gather(&[id]);
    }

    /// Reads the payload of the node that follows `id`, where no node is removed meanwhile.
    fn read_behind(&self, id: usize) {
        let next = self.node(id).link.next();
        if next != &self.head {
            assert_eq!(node_of(next).payload.get(), 1);
        }
    }

    /// The shared list, once the threads have ended and each of `taken` is alone on its own.
    fn finish(&self, taken: &[usize]) -> Vec<usize> {
        for &id in taken {
            assert_eq!(walk(self.homes[id].get().unwrap()), [id]);
        }
        walk(&self.head)
    }
}

fn node_of<'a>(link: *const ListHead) -> &'a Node {
    // SAFETY: every link but a head's is in a `Node`, which lives as long as the model.
    unsafe { &*container_of!(link, Node, link) }
}

fn walk(head: *const ListHead) -> Vec<usize> {
    // SAFETY: no other thread changes this list any more.
    unsafe {
        list::list_validate(head).unwrap();
        list::list_iter(head).map(|link| node_of(link).id).collect()
    }
}

#[test]
fn two_neighbours_leave_together() {
    for len in [2, 3] {
        model(move || {
            let world = World::with(len);
            race(&world, [|w| w.take(0), |w| w.take(1)]);
            assert_eq!(world.finish(&[0, 1]), Vec::from_iter(2..len));
        });
    }
}

#[test]
fn three_neighbours_leave_together() {
    bounded_model(2, || {
        let world = World::with(3);
        race(&world, [|w| w.take(0), |w| w.take(1), |w| w.take(2)]);
        assert_eq!(world.finish(&[0, 1, 2]), []);
    });
}

#[test]
fn the_first_node_leaves_while_a_new_one_is_added() {
    model(|| {
        let world = World::with(1);
        race(&world, [|w| w.take(0), |w| w.add(1)]);
        assert_eq!(world.finish(&[0]), [1]);
    });
}

#[test]
fn the_first_node_leaves_while_a_batch_is_spliced() {
    model(|| {
        let world = World::with(2);
        race(&world, [|w| w.take(0), |w| w.splice(&[2, 3])]);
        assert_eq!(world.finish(&[0]), [2, 3, 1]);
    });
}

#[test]
fn a_remover_reaches_a_new_node_through_another_removal() {
    bounded_model(4, || {
        let world = World::with(2);
        let add_then_take = |w: &World| {
            w.add(2);
            w.take(0);
        };
        race(&world, [|w| w.take(1), add_then_take]);
        assert_eq!(world.finish(&[0, 1]), [2]);
    });
}

#[test]
fn two_splices_stay_whole_and_the_later_sees_the_payload_of_the_earlier() {
    let orders = model(|| {
        let world = World::with(0);
        race(
            &world,
            [|w| (w.splice(&[0, 1]), w.read_behind(1)), |w| (w.splice(&[2, 3]), w.read_behind(3))],
        );
        world.finish(&[])
    });
    assert_eq!(orders, [[0, 1, 2, 3], [2, 3, 0, 1]]);
}

/// The remover of node 1 reads node 0 as its predecessor and stalls, while node 0 leaves and comes
/// back. A splice that links forwards first then writes to node 1 after its removal has returned.
#[test]
fn nothing_writes_to_a_removed_node_when_its_old_predecessor_returns() {
    model(|| {
        let world = World::with(2);
        race(
            &world,
            [
                |w| w.take(1),
                |w| {
                    w.remove(0);
                    w.add(0);
                },
            ],
        );
        assert_eq!(world.finish(&[1]), [0]);
    });
}

/// The waiter goes on to reuse its node, which a late store of the waker's would break.
#[test]
fn a_waiter_that_is_carefully_empty_sees_what_its_waker_did() {
    let wake = |w: &World| {
        w.node(1).payload.set(7);
        // SAFETY: this thread has the list to itself, but for `list_empty_careful`.
        (0..2).for_each(|id| unsafe { list::list_del_init_careful(w.link(id)) });
        None
    };
    let wait = |w: &World| {
        // SAFETY: the node outlives the threads, and is not poisoned.
        unsafe { list::list_empty_careful(w.link(1)) }.then(|| {
            assert_eq!(walk(&w.head), [2]);
            w.gather(&[1]);
            w.node(1).payload.get()
        })
    };
    assert_eq!(model(move || race(&World::with(3), [wake, wait])[1]), [None, Some(8)]);
}

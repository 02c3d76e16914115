// SPDX-License-Identifier: MIT OR Apache-2.0

//! Every function that changes a list, against `VecDeque`.

use std::collections::VecDeque;

use fastrand::Rng;
use smp_mm::list::*;

use super::{Arena, Link};
use crate::support::for_seeds;

const LISTS: usize = 3;
const NODES: usize = 12;

/// Real lists beside their models. The nodes below `LISTS` are the heads.
///
/// A position counts from the head, which is 0. So the gap after position `at` is index `at` of
/// the model.
struct Twin {
    arena: Arena,
    lists: [VecDeque<usize>; LISTS],
}

impl Twin {
    fn new(lens: [usize; LISTS]) -> Self {
        let arena = Arena::new(NODES);
        let mut end = LISTS;
        let lists = std::array::from_fn(|head| {
            let nodes = end..end + lens[head];
            end = nodes.end;
            arena.build(head, nodes.clone());
            nodes.collect()
        });
        Self { arena, lists }
    }

    fn check(&self) {
        for (head, model) in self.lists.iter().enumerate() {
            assert_eq!(*model, self.arena.read(head), "list {head}");
        }
    }

    fn id(&self, list: usize, at: usize) -> usize {
        at.checked_sub(1).map_or(list, |index| self.lists[list][index])
    }

    fn call<const N: usize>(&self, ids: [usize; N], function: impl FnOnce([Link; N])) {
        function(ids.map(|id| self.arena.link(id)));
    }

    fn call2(&self, function: unsafe fn(Link, Link), a: usize, b: usize) {
        // SAFETY: one thread uses the arena, and the model picks arguments within the contract.
        self.call([a, b], |[a, b]| unsafe { function(a, b) });
    }

    fn call1(&self, function: unsafe fn(Link), id: usize) {
        // SAFETY: as in `call2`.
        self.call([id], |[link]| unsafe { function(link) });
    }

    fn call3(&self, function: unsafe fn(Link, Link, Link), ids: [usize; 3]) {
        // SAFETY: as in `call2`.
        self.call(ids, |[a, b, c]| unsafe { function(a, b, c) });
    }

    /// The list and position of a linked node or a head.
    fn find(&self, id: usize) -> Option<(usize, usize)> {
        let search = |list: usize| (0..=self.lists[list].len()).find(|&at| self.id(list, at) == id);
        (0..LISTS).find_map(|list| Some((list, search(list)?)))
    }

    fn forget(&mut self, id: usize) {
        self.lists.iter_mut().for_each(|list| list.retain(|&it| it != id));
    }

    /// Puts `run` into the model, just after or just before `anchor`.
    fn place(&mut self, run: impl IntoIterator<Item = usize>, anchor: usize, before: bool) {
        let (list, at) = self.find(anchor).unwrap();
        let list = &mut self.lists[list];
        let rest =
            list.split_off(if before { at.checked_sub(1).unwrap_or(list.len()) } else { at });
        list.extend(run.into_iter().chain(rest));
    }

    fn rename(&mut self, a: usize, b: usize) {
        for id in self.lists.iter_mut().flatten().filter(|id| [a, b].contains(id)) {
            *id = a + b - *id;
        }
    }

    fn splice(&mut self, from: usize, anchor: usize, before: bool) {
        self.call2(if before { list_splice_tail } else { list_splice }, from, anchor);
        let run = std::mem::take(&mut self.lists[from]);
        self.place(run, anchor, before);
    }

    fn smp_splice(&mut self, from: usize, head: usize) {
        self.call2(smp_list_splice, from, head);
        let run = std::mem::take(&mut self.lists[from]);
        self.place(run, head, false);
    }

    fn cut(&mut self, into: usize, entry: usize, before: bool) {
        let (from, at) = self.find(entry).unwrap();
        self.call3(if before { list_cut_before } else { list_cut_position }, [into, from, entry]);
        let len = if before { at.checked_sub(1).unwrap_or(self.lists[from].len()) } else { at };
        self.lists[into] = self.lists[from].drain(..len).collect();
    }

    /// A random call that links the unlinked node `new`.
    fn link_node(&mut self, rng: &mut Rng, new: usize, anchor: usize) {
        match rng.u8(..5) {
            0 => {
                let head = rng.usize(..LISTS);
                self.call2(smp_list_add, new, head);
                self.lists[head].push_front(new);
            }
            1 if anchor >= LISTS => {
                self.call2(list_replace, anchor, new);
                self.rename(anchor, new);
            }
            2 if anchor >= LISTS => {
                self.call2(list_replace_init, anchor, new);
                assert_eq!(self.arena.read(anchor), []);
                self.rename(anchor, new);
            }
            _ => {
                let before = rng.bool();
                self.call2(if before { list_add_tail } else { list_add }, new, anchor);
                self.place([new], anchor, before);
            }
        }
    }

    /// A random call on the linked node `entry`.
    fn change_node(&mut self, rng: &mut Rng, entry: usize, anchor: usize) {
        let (list, at) = self.find(entry).unwrap();
        match rng.u8(..7) {
            0 => {
                self.call1(if rng.bool() { list_del } else { smp_list_del }, entry);
                self.forget(entry);
            }
            1 => {
                self.call1(if rng.bool() { list_del_init } else { list_del_init_careful }, entry);
                assert_eq!(self.arena.read(entry), []);
                self.forget(entry);
            }
            2 if anchor >= LISTS => {
                self.call2(list_swap, entry, anchor);
                if entry != anchor {
                    self.rename(entry, anchor);
                }
            }
            3 => {
                self.call2(list_rotate_to_front, entry, list);
                self.lists[list].rotate_left(at - 1);
            }
            4 => {
                let end = rng.usize(at..=self.lists[list].len());
                let run: Vec<_> = self.lists[list].range(at - 1..end).copied().collect();
                if !run.contains(&anchor) {
                    self.call3(list_bulk_move_tail, [anchor, entry, self.id(list, end)]);
                    self.lists[list].drain(at - 1..end);
                    self.place(run, anchor, true);
                }
            }
            _ => {
                let before = rng.bool();
                self.call2(if before { list_move_tail } else { list_move }, entry, anchor);
                if entry != anchor {
                    self.forget(entry);
                    self.place([entry], anchor, before);
                }
            }
        }
    }

    /// A random call on the whole of `head`.
    fn change_list(&mut self, rng: &mut Rng, head: usize, anchor: usize) {
        let other = self.find(anchor).unwrap().0;
        let vacant = self.lists[head].is_empty();
        match rng.u8(..5) {
            _ if other == head => {
                self.call1(list_rotate_left, head);
                self.lists[head].rotate_left(usize::from(!vacant));
            }
            0 => {
                self.call2(list_swap, head, other);
                self.lists.swap(head, other);
            }
            1 if vacant => {
                self.call2(list_replace_init, other, head);
                self.lists.swap(head, other);
            }
            2 => self.smp_splice(head, other),
            3 if vacant => self.cut(head, anchor, rng.bool()),
            _ => self.splice(head, anchor, rng.bool()),
        }
    }
}

#[test]
fn random_calls_agree_with_the_model() {
    for_seeds(|rng| {
        let mut twin = Twin::new([0; LISTS]);
        for _ in 0..500 {
            let list = rng.usize(..LISTS);
            let anchor = twin.id(list, rng.usize(..=twin.lists[list].len()));
            let id = rng.usize(..NODES);
            match twin.find(id) {
                None => twin.link_node(rng, id, anchor),
                Some((_, 0)) => twin.change_list(rng, id, anchor),
                Some(_) => twin.change_node(rng, id, anchor),
            }
            twin.check();
        }
    });
}

/// Runs `change` at every position of list 0, of up to three nodes, with `others` on list 1.
fn at_every_position(others: usize, change: impl Fn(&mut Twin, usize)) {
    for len in 0..=3 {
        for at in 0..=len {
            let mut twin = Twin::new([len, others, 0]);
            let anchor = twin.id(0, at);
            change(&mut twin, anchor);
            twin.check();
        }
    }
}

#[test]
fn a_cut_at_every_position_agrees_with_the_model() {
    for before in [false, true] {
        at_every_position(0, |twin, entry| twin.cut(1, entry, before));
    }
}

#[test]
fn a_splice_at_every_position_agrees_with_the_model() {
    for others in 0..=3 {
        at_every_position(others, |twin, anchor| twin.splice(1, anchor, false));
        at_every_position(others, |twin, anchor| twin.splice(1, anchor, true));
        at_every_position(others, |twin, _| twin.smp_splice(1, 0));
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The raw list.

mod basics;
mod misuse;
mod model;

use std::ops::Range;

use smp_mm::{container_of, list, list_entry_is_head, ListHead};

type Link = *const ListHead;

/// The link is not first, so that `container_of!` has work to do.
#[repr(C)]
struct Node {
    id: usize,
    link: ListHead,
}

/// Numbered nodes that stay in place. Any of them can serve as a head.
struct Arena(Vec<Node>);

impl Arena {
    fn new(len: usize) -> Self {
        Self((0..len).map(|id| Node { id, link: ListHead::new() }).collect())
    }

    fn link(&self, id: usize) -> Link {
        let node: *const Node = &self.0[id];
        // SAFETY: it points at a live node.
        unsafe { &raw const (*node).link }
    }

    /// Makes `head` a list of `nodes`, whatever they were on.
    fn build(&self, head: usize, nodes: Range<usize>) -> Link {
        let head = self.link(head);
        // SAFETY: the nodes stay in place, and one thread uses them.
        unsafe {
            list::init_list_head(head);
            nodes.for_each(|id| list::list_add_tail(self.link(id), head));
        }
        head
    }

    /// The nodes of `head`, on which both directions, the validator and the predicates agree.
    fn read(&self, head: usize) -> Vec<usize> {
        let head = self.link(head);
        // SAFETY: the nodes stay in place, one thread uses them, and each link is in a `Node`.
        unsafe {
            let len = list::list_validate(head).unwrap();
            let links: Vec<_> = list::list_iter(head).collect();
            assert_eq!(links.len(), len);
            assert!(list::list_iter(head).rev().eq(links.iter().rev().copied()));
            assert_eq!(list::list_empty(head), len == 0);
            assert_eq!(list::list_empty_careful(head), len == 0);
            for link in links.iter().copied().chain([head]) {
                let entry = container_of!(link, Node, link);
                assert_eq!(list::list_is_head(link, head), !links.contains(&link));
                assert_eq!(list_entry_is_head!(entry, head, Node, link), !links.contains(&link));
            }
            assert_eq!(list::list_is_singular(head), len == 1);
            for (at, &link) in links.iter().enumerate() {
                assert_eq!(list::list_is_first(link, head), at == 0);
                assert_eq!(list::list_is_last(link, head), at == len - 1);
            }
            links.into_iter().map(|link| (*container_of!(link, Node, link)).id).collect()
        }
    }

    /// Every link of every node.
    fn snapshot(&self) -> Vec<[Link; 2]> {
        self.0.iter().map(|node| [node.link.next(), node.link.prev()]).collect()
    }

    /// Overwrites the forward (0) or backward (1) link of a node, as C code could.
    fn redirect(&self, id: usize, direction: usize, to: Link) {
        // SAFETY: a `ListHead` is two mutable pointers, and one thread uses them.
        unsafe { self.link(id).cast::<Link>().cast_mut().add(direction).write(to) };
    }
}

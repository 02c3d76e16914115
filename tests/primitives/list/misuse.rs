// SPDX-License-Identifier: MIT OR Apache-2.0

//! Misuse panics by name, and leaves every link as it was.

use smp_mm::list::*;

use super::{Arena, Link};
use crate::support::assert_panics;

const HEAD: usize = 0;
const FIRST: usize = 1;
const MIDDLE: usize = 2;
const LAST: usize = 3;
/// A second list, of one node.
const OTHER: usize = 4;
const EMPTY: usize = 6;
/// Two nodes that were never linked.
const ZEROED: usize = 7;
const FRESH: usize = 8;

type Unary = unsafe fn(Link);
type Binary = unsafe fn(Link, Link);

fn fixture() -> Arena {
    let arena = Arena::new(FRESH + 1);
    arena.build(HEAD, FIRST..LAST + 1);
    arena.build(OTHER, OTHER + 1..EMPTY);
    arena.build(EMPTY, 0..0);
    arena
}

#[track_caller]
fn refused(arena: &Arena, message: &str, call: impl FnOnce()) {
    let before = arena.snapshot();
    assert_panics(message, call);
    assert_eq!(arena.snapshot(), before);
}

#[track_caller]
fn unary_refused(arena: &Arena, message: &str, call: Unary, id: usize) {
    // SAFETY: the nodes are live, and the function panics before it writes.
    refused(arena, message, || unsafe { call(arena.link(id)) });
}

#[track_caller]
fn binary_refused(arena: &Arena, message: &str, call: Binary, a: usize, b: usize) {
    // SAFETY: the nodes are live, and the function panics before it writes.
    refused(arena, message, || unsafe { call(arena.link(a), arena.link(b)) });
}

/// Passes `bad` in each place where a function needs a linked node or a head.
fn refused_everywhere(arena: &Arena, message: &str, bad: usize) {
    // SAFETY: the node is live, and the function only reads.
    let asks: [Unary; 4] = unsafe {
        [
            |it| _ = list_empty(it),
            |it| _ = list_empty_careful(it),
            |it| _ = list_is_singular(it),
            |it| _ = list_iter(it),
        ]
    };
    let changes = [list_del, list_del_init, list_del_init_careful, smp_list_del, list_rotate_left];
    for call in changes.into_iter().chain(asks) {
        unary_refused(arena, message, call, bad);
    }
    for call in [list_add, list_add_tail, smp_list_add] {
        binary_refused(arena, message, call, FRESH, bad);
    }
    for call in [list_replace, list_replace_init] {
        binary_refused(arena, message, call, bad, FRESH);
    }
    let moves = [list_swap, list_move, list_move_tail, list_rotate_to_front];
    for call in moves.into_iter().chain([list_splice, list_splice_tail, smp_list_splice]) {
        for good in [OTHER, EMPTY] {
            binary_refused(arena, message, call, bad, good);
            binary_refused(arena, message, call, good, bad);
        }
    }
    for cut in [list_cut_position, list_cut_before] {
        for (head, entry) in [(bad, OTHER), (OTHER, bad)] {
            let [list, head, entry] = [EMPTY, head, entry].map(|id| arena.link(id));
            // SAFETY: the nodes are live, and the function panics before it writes.
            refused(arena, message, || unsafe { cut(list, head, entry) });
        }
    }
}

#[test]
fn a_zeroed_node_or_head_is_refused() {
    refused_everywhere(&fixture(), "never linked", ZEROED);
}

#[test]
fn a_deleted_node_is_refused_and_cannot_be_deleted_twice() {
    for delete in [list_del, smp_list_del] {
        let arena = fixture();
        // SAFETY: the node is linked, and one thread uses the list.
        unsafe { delete(arena.link(MIDDLE)) };
        refused_everywhere(&arena, "already deleted", MIDDLE);
    }
}

#[test]
fn a_link_to_a_decoy_is_refused_before_the_decoy_is_written() {
    let sides: [[Binary; 3]; 2] =
        [[list_add, list_move, list_splice], [list_add_tail, list_move_tail, list_splice_tail]];
    for (direction, inserts) in sides.into_iter().enumerate() {
        for decoy in [ZEROED, EMPTY, OTHER] {
            let arena = fixture();
            arena.redirect(MIDDLE, direction, arena.link(decoy));
            for call in [list_del, list_del_init, list_del_init_careful] {
                unary_refused(&arena, "list corruption", call, MIDDLE);
            }
            for call in [list_replace, list_swap, list_move, list_move_tail] {
                binary_refused(&arena, "list corruption", call, MIDDLE, OTHER);
            }
            for (call, source) in inserts.into_iter().zip([FRESH, OTHER + 1, OTHER]) {
                binary_refused(&arena, "list corruption", call, source, MIDDLE);
            }
        }
    }
}

#[test]
fn adding_a_node_twice_in_a_row_is_refused() {
    binary_refused(&fixture(), "added twice", list_add, FIRST, HEAD);
    binary_refused(&fixture(), "added twice", smp_list_add, FIRST, HEAD);
    binary_refused(&fixture(), "added twice", list_add_tail, LAST, HEAD);
}

#[test]
fn a_node_cannot_be_both_arguments() {
    let arena = fixture();
    for call in [list_splice, list_splice_tail, smp_list_splice, smp_list_add, list_replace] {
        binary_refused(&arena, "itself", call, HEAD, HEAD);
    }
    for call in [list_add, list_add_tail] {
        binary_refused(&arena, "added twice", call, HEAD, HEAD);
    }
}

#[test]
fn a_concurrent_delete_of_an_empty_head_is_refused() {
    unary_refused(&fixture(), "on no list", smp_list_del, EMPTY);
}

#[test]
fn a_cut_into_a_list_that_has_nodes_is_refused() {
    let arena = fixture();
    for cut in [list_cut_position, list_cut_before] {
        for list in [OTHER, HEAD] {
            let [list, head, entry] = [list, HEAD, MIDDLE].map(|id| arena.link(id));
            // SAFETY: the nodes are live, and the function panics before it writes.
            refused(&arena, "not empty", || unsafe { cut(list, head, entry) });
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Changes to a list that the caller has to itself. Each one checks first and writes afterwards.

use super::arch::smp_store_release;
use super::head::{after, before, is_node, ListHead};

/// Makes `next` follow `prev`.
///
/// # Safety
///
/// Both are live.
#[inline]
unsafe fn join(prev: *const ListHead, next: *const ListHead) {
    // SAFETY: both are live.
    unsafe {
        (*next).set_prev(prev);
        (*prev).set_next(next);
    }
}

/// Puts the run from `first` to `last` between the neighbours `prev` and `next`.
///
/// # Safety
///
/// All four are live.
#[inline]
#[track_caller]
unsafe fn insert(
    (first, last): (*const ListHead, *const ListHead),
    (prev, next): (*const ListHead, *const ListHead),
) {
    assert!(first != prev && last != next, "list misuse: the node is added twice");
    // SAFETY: all four are live.
    unsafe {
        join(last, next);
        join(prev, first);
    }
}

/// Moves the run from `first` to `last` to between the neighbours `prev` and `next`, unless it is
/// there already.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
unsafe fn relocate(
    (first, last): (*const ListHead, *const ListHead),
    (prev, next): (*const ListHead, *const ListHead),
) {
    if next != first && prev != last {
        // SAFETY: the caller's contract covers the arguments and their neighbours.
        unsafe {
            join(before(first), after(last));
            insert((first, last), (prev, next));
        }
    }
}

/// Makes `list` the head of the nodes between `head` and `rest`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[track_caller]
unsafe fn cut(list: *const ListHead, head: *const ListHead, rest: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        let (first, last) = (after(head), before(rest));
        expect_vacant(list);
        if first == rest {
            init_list_head(list);
        } else {
            join(head, rest);
            insert((first, last), (list, list));
        }
    }
}

/// Refuses to overwrite a head whose nodes would be lost.
///
/// # Safety
///
/// `list` is live.
#[track_caller]
unsafe fn expect_vacant(list: *const ListHead) {
    // SAFETY: `list` is live.
    let first = unsafe { (*list).next() };
    assert!(first == list || !is_node(first), "list misuse: the list to cut into is not empty");
}

/// Makes `head` an empty list, whatever it held.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[doc(alias = "INIT_LIST_HEAD")]
#[inline]
#[track_caller]
pub unsafe fn init_list_head(head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        join(head, head);
    }
}

/// Adds `new` just after `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_add(new: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        insert((new, new), (head, after(head)));
    }
}

/// Adds `new` just before `head`, which is the back of its list.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_add_tail(new: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        insert((new, new), (before(head), head));
    }
}

/// Unlinks `entry` and poisons its links.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_del(entry: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        join(before(entry), after(entry));
        (*entry).poison();
    }
}

/// Unlinks `entry` and leaves it an empty list.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_del_init(entry: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        join(before(entry), after(entry));
        init_list_head(entry);
    }
}

/// As [`list_del_init`], for an entry whose owner watches it with
/// [`list_empty_careful`](super::list_empty_careful) and no lock. The store that the owner waits
/// for is the last access to `entry`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_del_init_careful(entry: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        join(before(entry), after(entry));
        (*entry).set_prev(entry);
        // Release: pairs with the acquire in `list_empty_careful`.
        smp_store_release(&(*entry).next, entry.cast_mut());
    }
}

/// Puts `new` in the place of `old`, and poisons `old`. Replacing a head moves its list.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_replace(old: *const ListHead, new: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        let (prev, next) = (before(old), after(old));
        assert!(old != new, "list misuse: a node replaces itself");
        if next == old {
            init_list_head(new);
        } else {
            insert((new, new), (prev, next));
        }
        (*old).poison();
    }
}

/// As [`list_replace`], but leaves `old` an empty list.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_replace_init(old: *const ListHead, new: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        list_replace(old, new);
        init_list_head(old);
    }
}

/// Exchanges the places of two nodes, on one list or on two.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_swap(a: *const ListHead, b: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        let (a_prev, a_next, b_prev, b_next) = (before(a), after(a), before(b), after(b));
        // Where one is the other's neighbour, or its own, that neighbour moves too.
        let moved = |node| {
            if node == a {
                b
            } else if node == b {
                a
            } else {
                node
            }
        };
        join(moved(a_prev), b);
        join(b, moved(a_next));
        join(moved(b_prev), a);
        join(a, moved(b_next));
    }
}

/// Moves `entry` from its list to just after `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_move(entry: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        relocate((entry, entry), (head, after(head)));
    }
}

/// Moves `entry` from its list to just before `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_move_tail(entry: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        list_bulk_move_tail(head, entry, entry);
    }
}

/// Moves the run from `first` to `last`, which must not hold `head`, to just before `head`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_bulk_move_tail(
    head: *const ListHead,
    first: *const ListHead,
    last: *const ListHead,
) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        relocate((first, last), (before(head), head));
    }
}

/// Moves the first node, if there is one, to the back.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_rotate_left(head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        list_move_tail(after(head), head);
    }
}

/// Rotates the list of `head` until its node `entry` is the first.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_rotate_to_front(entry: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        list_move_tail(head, entry);
    }
}

/// Moves the nodes of `head` up to and including its node `entry` to `list`, which must hold none.
/// If `entry` is `head`, nothing moves.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_cut_position(
    list: *const ListHead,
    head: *const ListHead,
    entry: *const ListHead,
) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        cut(list, head, after(entry));
    }
}

/// Moves the nodes of `head` before its node `entry` to `list`, which must hold none. If `entry` is
/// `head`, all of them move.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
pub unsafe fn list_cut_before(
    list: *const ListHead,
    head: *const ListHead,
    entry: *const ListHead,
) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        cut(list, head, entry);
    }
}

/// Moves all nodes of `list` to just after `head`, and leaves `list` empty.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[doc(alias = "list_splice_init")]
#[inline]
#[track_caller]
pub unsafe fn list_splice(list: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        splice(list, (head, after(head)));
    }
}

/// Moves all nodes of `list` to just before `head`, and leaves `list` empty.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[doc(alias = "list_splice_tail_init")]
#[inline]
#[track_caller]
pub unsafe fn list_splice_tail(list: *const ListHead, head: *const ListHead) {
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        splice(list, (before(head), head));
    }
}

/// Moves all nodes of `list` into `gap`.
///
/// # Safety
///
/// The [module's contract](super#safety).
#[inline]
#[track_caller]
unsafe fn splice(list: *const ListHead, gap: (*const ListHead, *const ListHead)) {
    assert!(list != gap.0 && list != gap.1, "list misuse: a list is spliced into itself");
    // SAFETY: the caller's contract covers the arguments and their neighbours.
    unsafe {
        let (first, last) = (after(list), before(list));
        if first != list {
            insert((first, last), gap);
            init_list_head(list);
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Removal and splicing on many CPUs at once, after Yossi Lev, Dave Dice and Daniel Jordan.
//!
//! A node is locked while its `next` is null. The holder owns that link and the `prev` that
//! answers it. A remover locks its node and then the one before; a splicer locks only the head.
//! So every wait points towards the head, whose holder waits for nobody.

use core::ptr;

use super::arch::{cmpxchg_acquire, cpu_relax, prefetchw, smp_load_acquire, smp_store_release};
use super::edit::init_list_head;
use super::head::{after, before, expect_node, is_node, not_a_node, ListHead};

impl ListHead {
    /// Locks this node if its successor is at `succ`, and returns the list's own pointer to that.
    #[inline]
    fn lock_if_before(&self, succ: *const ListHead) -> Option<*const ListHead> {
        // Acquire: pairs with the release in `unlock_to`.
        cmpxchg_acquire(&self.next, succ.cast_mut(), ptr::null_mut()).ok().map(<*mut _>::cast_const)
    }

    /// Locks this node and returns its successor, which now cannot leave.
    #[inline]
    #[track_caller]
    pub(crate) fn try_lock(&self) -> Option<*const ListHead> {
        let succ = self.next();
        if is_node(succ) {
            return self.lock_if_before(succ);
        }
        // A locked node still has a predecessor.
        if !succ.is_null() || self.prev().is_null() {
            not_a_node(succ);
        }
        None
    }

    #[inline]
    #[track_caller]
    fn lock(&self, mut relax: impl FnMut()) -> *const ListHead {
        loop {
            if let Some(succ) = self.try_lock() {
                return succ;
            }
            relax();
        }
    }

    #[inline]
    fn unlock_to(&self, succ: *const ListHead) {
        // Release: pairs with the acquire in `lock_if_before`.
        smp_store_release(&self.next, succ.cast_mut());
    }

    #[inline]
    fn publish_prev(&self, pred: *const ListHead) {
        // Release: pairs with the acquire in `unlink_locked`, which goes on to use `pred`.
        smp_store_release(&self.prev, pred.cast_mut());
    }
}

/// What keeps a remover's predecessor from being freed, should that leave the list first.
pub(crate) trait Protection: Copy {
    /// Whether the remover of `entry` may touch `pred`, which it has just read from `entry`. If
    /// not, it reads again.
    ///
    /// # Safety
    ///
    /// The caller is that remover.
    unsafe fn covers(self, entry: *const ListHead, pred: *const ListHead) -> bool;

    /// Waits until the remover of `succ`, if it has one, has finished with `entry`.
    ///
    /// # Safety
    ///
    /// The caller removes `entry`. `succ` no longer points back at it, and cannot leave yet.
    unsafe fn wait_for(self, succ: *const ListHead, entry: *const ListHead, relax: impl FnMut());
}

/// No protection, for nodes that stay live until every removal under way has ended.
#[derive(Clone, Copy)]
pub(crate) struct Lasting;

impl Protection for Lasting {
    #[inline]
    unsafe fn covers(self, _: *const ListHead, _: *const ListHead) -> bool {
        true
    }

    #[inline]
    unsafe fn wait_for(self, _: *const ListHead, _: *const ListHead, _: impl FnMut()) {}
}

/// Finishes the removal of `entry`, which [`ListHead::try_lock`] has locked in front of `succ`.
/// It returns the pointer to `entry` that the list had.
///
/// # Safety
///
/// As [`smp_list_del`], but a removed node stays live only for as long as `protection` asks, which
/// is the same for all removers. `relax` does not unwind.
#[inline]
pub(crate) unsafe fn unlink_locked(
    entry: *const ListHead,
    succ: *const ListHead,
    protection: impl Protection,
    mut relax: impl FnMut(),
) -> *const ListHead {
    // SAFETY: `entry` is live; `succ` cannot leave while `entry` is locked; `pred` is or lately was
    // on the list, and the protection covers it.
    unsafe {
        let (pred, listed) = loop {
            // Acquire: pairs with the release in `publish_prev`.
            let pred = smp_load_acquire(&(*entry).prev);
            if protection.covers(entry, pred) {
                match (*pred).lock_if_before(entry) {
                    Some(listed) => break (pred, listed),
                    None => relax(),
                }
            }
        };
        // Relink backwards first: unlocking `pred` lets it and `succ` be removed.
        (*succ).publish_prev(pred);
        protection.wait_for(succ, entry, relax);
        (*pred).unlock_to(succ);
        (*entry).poison();
        listed
    }
}

/// Unlinks `entry` with stores alone. `list_del` first reads both neighbours to check them, and so
/// waits for their cache lines.
///
/// # Safety
///
/// `entry` is on a well-formed list, whose links around it the caller has to itself.
#[inline]
#[allow(dead_code, reason = "a vendored tree has no safe lists")]
pub(crate) unsafe fn unlink_alone(entry: *const ListHead) {
    // SAFETY: the caller's contract.
    unsafe {
        let (pred, succ) = ((*entry).prev(), (*entry).next());
        (*succ).set_prev(pred);
        (*pred).set_next(succ);
        (*entry).poison();
    }
}

/// Puts the private run from `first` to `last` at the front of the list of `head`.
///
/// # Safety
///
/// As [`smp_list_splice`]. The links inside the run are in place.
#[inline]
#[track_caller]
pub(crate) unsafe fn splice_run(
    first: *const ListHead,
    last: *const ListHead,
    head: *const ListHead,
    relax: impl FnMut(),
) {
    // SAFETY: the arguments are live, and `succ` cannot leave until `last` points at it.
    unsafe {
        let succ = (*head).lock(relax);
        if succ == first {
            (*head).unlock_to(succ);
            panic!("list misuse: the node is added twice");
        }
        (*first).set_prev(head);
        // Backwards first. `succ`'s remover may remember `last` as its predecessor from an earlier
        // stay on this list, and wins as soon as `last` points at `succ`. From then on `succ` may
        // be on another list, and must not be written.
        (*succ).publish_prev(last);
        (*last).unlock_to(succ);
        (*head).unlock_to(first);
    }
}

/// Unlinks `entry` and poisons its links, while other CPUs remove from and splice onto its list.
///
/// Once it returns, nothing writes to `entry`, which may join another list at once.
///
/// # Safety
///
/// The [module's contract](super#safety), and:
///
/// - Only `smp_list_*` calls use the list meanwhile: no walks and no tail inserts.
/// - `entry` has one remover, which starts after the call that added `entry` has returned.
/// - Another remover may still try the links of a removed node. They must stay valid memory,
///   touched only atomically, until every removal that is under way on the list has ended.
#[inline]
#[track_caller]
pub unsafe fn smp_list_del(entry: *const ListHead) {
    // SAFETY: the caller's contract.
    unsafe {
        assert!((*entry).next() != entry, "list misuse: the node is on no list");
        let succ = (*entry).lock(cpu_relax);
        prefetchw(succ);
        unlink_locked(entry, succ, Lasting, cpu_relax);
    }
}

/// Adds `new` at the front of the list of `head`, while other CPUs remove from and splice onto it.
///
/// # Safety
///
/// As [`smp_list_splice`].
#[inline]
#[track_caller]
pub unsafe fn smp_list_add(new: *const ListHead, head: *const ListHead) {
    assert!(new != head, "list misuse: a head is added to itself");
    // SAFETY: the caller's contract.
    unsafe { splice_run(new, new, head, cpu_relax) }
}

/// Moves all nodes of `list` to the front of the list of `head`, while other CPUs remove from and
/// splice onto it. It leaves `list` empty.
///
/// # Safety
///
/// The [module's contract](super#safety). The caller has `list` to itself, and only `smp_list_*`
/// calls use the list of `head` meanwhile.
#[inline]
#[track_caller]
pub unsafe fn smp_list_splice(list: *const ListHead, head: *const ListHead) {
    assert!(list != head, "list misuse: a list is spliced into itself");
    // SAFETY: the caller's contract.
    unsafe {
        let (first, last) = (after(list), before(list));
        if first == list {
            expect_node((*head).prev());
        } else {
            splice_run(first, last, head, cpu_relax);
            init_list_head(list);
        }
    }
}

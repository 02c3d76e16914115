// SPDX-License-Identifier: MIT OR Apache-2.0

//! The hazard pointer in a leaving link. The [module above](super) has the argument.

use core::ptr;

use crate::arch::smp_mb;
use crate::intrusive::link::{Link, PRIVATE};
use crate::list::smp::Protection;
use crate::list::ListHead;

/// Lets a node of the list of `head` be freed as soon as its own removal has ended.
///
/// Invariant: every other node of that list starts a [`Link`].
#[derive(Clone, Copy)]
pub(super) struct Hazard<'l> {
    pub(super) head: &'l ListHead,
}

/// The owner of a link whose remover may touch `pred`. It is odd, so it is no list's id.
#[inline]
fn mark(pred: *const ListHead) -> usize {
    PRIVATE | pred.addr()
}

impl Protection for Hazard<'_> {
    #[inline]
    unsafe fn covers(self, entry: *const ListHead, pred: *const ListHead) -> bool {
        // SAFETY: the caller is removing `entry`, whose link is private to it.
        let link = unsafe { Link::at(entry) };
        // A mark counts only for a `pred` that was read after it.
        let marked = link.is_owned_by(mark(pred));
        if !marked {
            // This also lets go of the node of the last mark, with a release.
            link.give_to(mark(pred));
            // Pairs with the barrier in `wait_for`: either that sees our mark, or our next read
            // sees that `pred` has left.
            smp_mb();
        }
        marked
    }

    #[inline]
    unsafe fn wait_for(
        self,
        succ: *const ListHead,
        entry: *const ListHead,
        mut relax: impl FnMut(),
    ) {
        if ptr::eq(succ, self.head) {
            return;
        }
        // SAFETY: `succ` is not the head, and cannot leave yet.
        let link = unsafe { Link::at(succ) };
        // Pairs with the barrier in `covers`.
        smp_mb();
        while link.owner() == mark(entry) {
            relax();
        }
    }
}

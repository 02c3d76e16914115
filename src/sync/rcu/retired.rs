// SPDX-License-Identifier: MIT OR Apache-2.0

//! Heap objects that wait for a grace period.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::fmt;
use core::ptr::NonNull;

/// The allocator had no memory. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NoMemory;

/// The part of an object that queues it for [`Rcu::defer`](super::Rcu::defer), so that deferring
/// allocates nothing.
#[doc(alias = "rcu_head")]
pub struct RcuHead {
    next: Cell<Option<NonNull<RcuHead>>>,
    free: unsafe fn(NonNull<RcuHead>, &dyn GlobalAlloc),
}

// SAFETY: only the one `Retired` that owns a head uses `next`.
unsafe impl Send for RcuHead {}
// SAFETY: as for `Send`.
unsafe impl Sync for RcuHead {}

impl RcuHead {
    /// A head whose object `free` disposes of. It gets the pointer that was deferred, and the
    /// domain's allocator.
    pub const fn new(free: unsafe fn(NonNull<RcuHead>, &dyn GlobalAlloc)) -> Self {
        Self { next: Cell::new(None), free }
    }

    /// The head for a `#[repr(C)]` `T` that starts with it and comes from `Rcu::allocate`.
    pub(crate) const fn first_in<T>() -> Self {
        // SAFETY: whoever retires the head promises that it starts such a `T`.
        Self::new(|head, allocator| unsafe { deallocate(head.cast::<T>(), allocator) })
    }
}

/// Drops `object` and frees its memory.
///
/// # Safety
///
/// It comes from `Rcu::allocate` with the same allocator, and nothing else can reach it.
#[inline]
pub(super) unsafe fn deallocate<T>(object: NonNull<T>, allocator: &dyn GlobalAlloc) {
    // SAFETY: the caller's contract.
    unsafe {
        object.drop_in_place();
        allocator.dealloc(object.as_ptr().cast(), Layout::new::<T>());
    }
}

/// A queue of objects that new readers can no longer find. Dropping it leaks them.
#[must_use = "dropping it leaks its objects"]
#[derive(Default)]
pub(crate) struct Retired {
    /// The first and last of a chain through `RcuHead::next`.
    ends: Option<(NonNull<RcuHead>, NonNull<RcuHead>)>,
    len: usize,
}

/// Names an object of a [`Retired`].
#[derive(Clone, Copy)]
pub(super) struct Position(NonNull<RcuHead>);

// SAFETY: `push` requires objects that any CPU may free.
unsafe impl Send for Retired {}

impl Retired {
    pub(crate) const fn new() -> Self {
        Self { ends: None, len: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// A queue that takes over the object of `head`.
    ///
    /// # Safety
    ///
    /// As [`push`](Self::push).
    #[inline]
    pub(super) unsafe fn of(head: NonNull<RcuHead>) -> Self {
        // SAFETY: the head is live, and ours from here on.
        unsafe { head.as_ref().next.set(None) };
        Self { ends: Some((head, head)), len: 1 }
    }

    /// Takes over the object of `head`.
    ///
    /// # Safety
    ///
    /// As [`Rcu::defer`](super::Rcu::defer), by the time this queue is handed to that domain.
    #[inline]
    pub(crate) unsafe fn push(&mut self, head: NonNull<RcuHead>) {
        // SAFETY: the caller's contract.
        self.append(unsafe { Self::of(head) });
    }

    pub(super) fn last(&self) -> Option<Position> {
        self.ends.map(|(_, last)| Position(last))
    }

    /// Takes the first `len` objects, without a walk.
    ///
    /// # Safety
    ///
    /// `end` names the last of them.
    pub(super) unsafe fn take_through(&mut self, Position(end): Position, len: usize) -> Self {
        // SAFETY: the queue owns that head, which is live.
        let rest = unsafe { end.as_ref().next.take() };
        let front = Self { ends: self.ends.map(|(first, _)| (first, end)), len };
        self.ends = rest.zip(self.ends.map(|(_, last)| last));
        self.len -= len;
        front
    }

    #[inline]
    pub(crate) fn append(&mut self, other: Self) {
        let Some((other_first, other_last)) = other.ends else { return };
        let first = self.ends.map_or(other_first, |(first, last)| {
            // SAFETY: the queue owns its heads, which are live.
            unsafe { last.as_ref().next.set(Some(other_first)) };
            first
        });
        self.ends = Some((first, other_last));
        self.len += other.len;
    }

    /// Frees every object.
    ///
    /// # Safety
    ///
    /// No reader can still see one, and `allocator` is their domain's.
    pub(super) unsafe fn free(self, allocator: &dyn GlobalAlloc) {
        let mut rest = self.ends.map(|(first, _)| first);
        while let Some(head) = rest {
            // SAFETY: the head is live until this call, which is the one that `push` allows.
            unsafe {
                rest = head.as_ref().next.get();
                (head.as_ref().free)(head, allocator);
            }
        }
    }
}

impl fmt::Debug for RcuHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuHead").finish_non_exhaustive()
    }
}

impl fmt::Display for NoMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("out of memory")
    }
}

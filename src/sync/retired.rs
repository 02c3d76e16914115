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

    /// The head for a `#[repr(C)]` `T` that starts with it and comes from [`allocate`].
    pub(crate) const fn first_in<T>() -> Self {
        // SAFETY: whoever retires the head promises that it starts such a `T`.
        Self::new(|head, allocator| unsafe { deallocate(head.cast::<T>(), allocator) })
    }
}

/// Moves what `make` returns to the heap.
#[inline]
pub(super) fn allocate<T>(
    allocator: &dyn GlobalAlloc,
    make: impl FnOnce() -> T,
) -> Result<NonNull<T>, NoMemory> {
    const { assert!(size_of::<T>() != 0) };
    // SAFETY: the size is not zero.
    let memory = NonNull::new(unsafe { allocator.alloc(Layout::new::<T>()) });
    let object = memory.ok_or(NoMemory)?.cast::<T>();
    // SAFETY: fresh memory with the layout of a `T`.
    unsafe { object.write(make()) };
    Ok(object)
}

/// Drops `object` and frees its memory.
///
/// # Safety
///
/// It comes from [`allocate`] on the same allocator, and nothing else can reach it.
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

    /// Takes over the object of `head`.
    ///
    /// # Safety
    ///
    /// As [`Rcu::defer`](super::Rcu::defer), by the time this queue is handed to that domain.
    #[inline]
    pub(crate) unsafe fn push(&mut self, head: NonNull<RcuHead>) {
        // SAFETY: the head is live, and ours from here on.
        unsafe { head.as_ref().next.set(None) };
        self.append(Self { ends: Some((head, head)), len: 1 });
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

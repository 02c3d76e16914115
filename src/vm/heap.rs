// SPDX-License-Identifier: MIT OR Apache-2.0

//! Owning and counted pointers whose allocation can fail.

use core::alloc::Layout;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::error::Lower;
use super::{Backing, Error, Machine};
use crate::arch::atomic::AtomicUsize;
use crate::arch::atomic::Ordering::{AcqRel, Relaxed};
use crate::platform::no_unwind;
use crate::sync::{Rcu, Waiting};
use crate::Platform;

/// Owns a `T` on the heap of an RCU domain.
pub(super) struct Boxed<T: ?Sized, P: Platform> {
    /// Invariant: it is ours, and from `rcu`'s allocator with the value's layout.
    value: NonNull<T>,
    rcu: &'static Rcu<P>,
}

// SAFETY: it owns a `T`.
unsafe impl<T: ?Sized + Send, P: Platform> Send for Boxed<T, P> {}
// SAFETY: it shares only `&T`.
unsafe impl<T: ?Sized + Sync, P: Platform> Sync for Boxed<T, P> {}

impl<T, P: Platform> Boxed<T, P> {
    pub(super) fn new(rcu: &'static Rcu<P>, make: impl FnOnce() -> T) -> Result<Self, Error> {
        Ok(Self { value: rcu.allocate(Waiting::Allowed, make).map_err(Lower::raise)?, rcu })
    }

    pub(super) fn leak(self) -> &'static mut T {
        // SAFETY: the value is ours, and is never freed now.
        unsafe { ManuallyDrop::new(self).value.as_mut() }
    }
}

/// A kernel's disk, whatever its type.
pub(super) type Disk<M> = Boxed<dyn Backing<M>, <M as Machine>::Platform>;

pub(super) fn new_disk<M: Machine>(
    rcu: &'static Rcu<M::Platform>,
    backing: impl Backing<M>,
) -> Result<Disk<M>, Error> {
    fn place<B, P: Platform>(rcu: &'static Rcu<P>, backing: B) -> Result<NonNull<B>, Error> {
        let memory = match size_of::<B>() {
            0 => NonNull::dangling(),
            // SAFETY: the size is not zero.
            _ => NonNull::new(unsafe { rcu.allocator().alloc(Layout::new::<B>()) }.cast())
                .ok_or(Error::OutOfMemory)?,
        };
        // SAFETY: the memory is fresh, and has the layout of a `B`.
        unsafe { memory.write(backing) };
        Ok(memory)
    }

    let value: NonNull<dyn Backing<M>> = place(rcu, backing)?;
    Ok(Boxed { value, rcu })
}

/// `len` bytes that are never freed.
pub(super) fn leak_bytes<P: Platform>(
    rcu: &Rcu<P>,
    len: usize,
) -> Result<&'static mut [MaybeUninit<u8>], Error> {
    let layout = Layout::array::<u8>(len.max(1)).map_err(|_| Error::OutOfMemory)?;
    // SAFETY: the size is not zero.
    let memory = NonNull::new(unsafe { rcu.allocator().alloc(layout) });
    // SAFETY: the memory is fresh and that long, and any bytes are a `MaybeUninit`.
    Ok(unsafe { slice::from_raw_parts_mut(memory.ok_or(Error::OutOfMemory)?.as_ptr().cast(), len) })
}

/// How many bytes [`carve`] may take for `len` values, or `usize::MAX` if no memory has as many.
pub(super) const fn room_for<T>(len: usize) -> usize {
    len.saturating_mul(size_of::<T>()).saturating_add(align_of::<T>())
}

/// Makes `len` values at the front of `memory`, which has [room](room_for) for them.
pub(super) fn carve<T>(
    memory: &mut &'static mut [MaybeUninit<u8>],
    len: usize,
    mut make: impl FnMut() -> T,
) -> &'static mut [T] {
    let padding = memory.as_ptr().addr().wrapping_neg() % align_of::<T>();
    let (room, rest) = core::mem::take(memory)[padding..].split_at_mut(len * size_of::<T>());
    *memory = rest;
    let first = room.as_mut_ptr().cast::<T>();
    // SAFETY: the room is ours for good, aligned and of that size, and the loop fills it.
    unsafe {
        (0..len).for_each(|i| first.add(i).write(make()));
        slice::from_raw_parts_mut(first, len)
    }
}

impl<T: ?Sized, P: Platform> Deref for Boxed<T, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the invariant.
        unsafe { self.value.as_ref() }
    }
}

impl<T: ?Sized, P: Platform> DerefMut for Boxed<T, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the invariant.
        unsafe { self.value.as_mut() }
    }
}

impl<T: ?Sized, P: Platform> Drop for Boxed<T, P> {
    fn drop(&mut self) {
        let layout = Layout::for_value::<T>(self);
        // SAFETY: the invariant. A value of no size was not allocated.
        unsafe {
            self.value.drop_in_place();
            if layout.size() != 0 {
                self.rcu.allocator().dealloc(self.value.as_ptr().cast(), layout);
            }
        }
    }
}

struct Counted<T, P: Platform> {
    strong: AtomicUsize,
    /// The weak pointers, and one for all the strong ones.
    weak: AtomicUsize,
    rcu: &'static Rcu<P>,
    value: ManuallyDrop<T>,
}

/// Keeps a `T` alive.
pub(super) struct Shared<T, P: Platform>(NonNull<Counted<T, P>>);

/// Leads to a `T` for as long as a [`Shared`] keeps it.
pub(super) struct Weak<T, P: Platform>(NonNull<Counted<T, P>>);

// SAFETY: any holder may use the `T` or drop it.
unsafe impl<T: Send + Sync, P: Platform> Send for Shared<T, P> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync, P: Platform> Sync for Shared<T, P> {}
// SAFETY: it can become a `Shared`.
unsafe impl<T: Send + Sync, P: Platform> Send for Weak<T, P> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync, P: Platform> Sync for Weak<T, P> {}

#[inline]
fn count_up(count: &AtomicUsize) {
    let old = count.fetch_add(1, Relaxed);
    no_unwind(|| assert!(old < usize::MAX / 2, "vm misuse: too many handles have been forgotten"));
}

impl<T, P: Platform> Shared<T, P> {
    /// `make` runs only if there is memory.
    pub(super) fn new(rcu: &'static Rcu<P>, make: impl FnOnce() -> T) -> Result<Self, Error> {
        let (strong, weak) = (AtomicUsize::new(1), AtomicUsize::new(1));
        let counted = || Counted { strong, weak, rcu, value: ManuallyDrop::new(make()) };
        rcu.allocate(Waiting::Allowed, counted).map(Self).map_err(Lower::raise)
    }

    pub(super) fn downgrade(&self) -> Weak<T, P> {
        // SAFETY: our count keeps the memory.
        count_up(unsafe { &(*self.0.as_ptr()).weak });
        Weak(self.0)
    }

    /// A number that no other living value has.
    #[inline]
    pub(super) fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }
}

impl<T, P: Platform> Weak<T, P> {
    pub(super) fn upgrade(&self) -> Option<Shared<T, P>> {
        // SAFETY: our count keeps the memory.
        let strong = unsafe { &(*self.0.as_ptr()).strong };
        strong.fetch_update(Relaxed, Relaxed, |count| (count != 0).then(|| count + 1)).ok()?;
        Some(Shared(self.0))
    }
}

impl<T, P: Platform> Clone for Shared<T, P> {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: our count keeps the memory.
        count_up(unsafe { &(*self.0.as_ptr()).strong });
        Self(self.0)
    }
}

impl<T, P: Platform> Deref for Shared<T, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: our count keeps the value.
        unsafe { &(*self.0.as_ptr()).value }
    }
}

impl<T, P: Platform> Drop for Shared<T, P> {
    #[inline]
    fn drop(&mut self) {
        // Release and acquire: pair with each other, so that the last one follows every use.
        // SAFETY: our count keeps the memory.
        if unsafe { &(*self.0.as_ptr()).strong }.fetch_sub(1, AcqRel) == 1 {
            let _of_the_strong = Weak(self.0);
            // SAFETY: no strong pointer is left, and none can be made.
            unsafe { ManuallyDrop::drop(&mut (*self.0.as_ptr()).value) };
        }
    }
}

impl<T, P: Platform> Drop for Weak<T, P> {
    fn drop(&mut self) {
        // Release and acquire: as in `Shared::drop`.
        // SAFETY: our count keeps the memory, and after the last nothing else leads to it.
        unsafe {
            if (*self.0.as_ptr()).weak.fetch_sub(1, AcqRel) == 1 {
                (*self.0.as_ptr()).rcu.deallocate(self.0);
            }
        }
    }
}

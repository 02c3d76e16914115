// SPDX-License-Identifier: MIT OR Apache-2.0

//! Values that each CPU keeps on a cache line of its own.

use core::ops::Deref;

use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::platform::slot_of;
pub(super) use crate::platform::SLOTS;

/// An array of copies of a constructor call, inside a `const_fn!`.
macro_rules! array_of {
    ($element:expr; $length:expr) => {{
        #[cfg(not(smp_mm_loom))]
        let array = [const { $element }; $length];
        #[cfg(smp_mm_loom)]
        let array = core::array::from_fn::<_, { $length }, _>(|_| $element);
        array
    }};
}
pub(crate) use array_of;

/// A `T` that shares its cache line with nothing.
#[repr(C, align(64))]
pub(crate) struct Line<T>(pub(crate) T);

impl<T> Deref for Line<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A slot for each CPU. CPUs may share one, so `T` does its own synchronising.
///
/// It remembers how many slots are in use, so that a scan costs what the machine has and not `N`.
#[repr(C)]
pub(crate) struct PerCpu<T, const N: usize = SLOTS> {
    slots: [Line<T>; N],
    in_use: AtomicUsize,
}

impl<T, const N: usize> PerCpu<T, N> {
    const_fn! {
        pub(crate) const fn new(slots: [Line<T>; N]) -> Self {
            const { assert!(N > 0, "there must be at least one slot") };
            Self { in_use: AtomicUsize::new(0), slots }
        }
    }

    /// The slot of `cpu`.
    ///
    /// A scan finds the slot whenever it would find a write to it that follows this call: through
    /// a release and an acquire, or through a full barrier on both sides.
    #[inline]
    pub(crate) fn get(&self, cpu: usize) -> &T {
        if cpu < self.in_use() {
            &self.slots[cpu % N]
        } else {
            self.enlist(cpu)
        }
    }

    #[cold]
    #[inline(never)]
    fn enlist(&self, cpu: usize) -> &T {
        let index = slot_of::<N>(cpu);
        if index >= self.in_use() {
            self.in_use.fetch_max(index + 1, Relaxed);
        }
        &self.slots[index]
    }

    /// How many slots a scan visits.
    #[inline]
    pub(crate) fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// The slot that [`slot_of`] numbers `index`.
    #[inline]
    pub(crate) fn at(&self, index: usize) -> &T {
        &self.slots[index]
    }

    /// The slots in use, from the first.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().take(self.in_use()).map(Deref::deref)
    }
}

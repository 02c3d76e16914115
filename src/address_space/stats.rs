// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counting faults without sharing a cache line.

use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::heap::Heap;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicPtr, AtomicUsize};
use crate::platform::{Platform, Section};
use crate::sync::{slot_of, Line, NoMemory, Rcu, SLOTS};

/// How the faults of one space went. The counts wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Faults that took only their VMA's lock. CPUs that share one of the 64 slots of
    /// [`Platform::cpu`] may lose some of each other's.
    pub fast_hits: usize,
    /// Faults that turned to the space's lock, whatever came of it.
    pub fallbacks: usize,
}

type Counter = Line<AtomicUsize>;
type Counters = [Counter; SLOTS];

/// A counter for each CPU, allocated with the first VMA.
pub(super) struct Hits(AtomicPtr<Counters>);

impl Hits {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    fn counters(&self) -> Option<&Counters> {
        // SAFETY: `allocate` initialises the counters, which stay until `free`.
        // Acquire: pairs with the release in `allocate`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// Allocates the counters unless they exist. The space's writer calls it.
    pub(super) fn allocate<P: Platform>(&self, heap: &mut Heap<'_, P>) -> Result<(), NoMemory> {
        if self.counters().is_none() {
            // Filled in place, since they are too large for a kernel's stack.
            let counters = heap.allocate(MaybeUninit::<Counters>::uninit)?.cast::<Counter>();
            for slot in 0..SLOTS {
                // SAFETY: the slot is within the fresh allocation.
                unsafe { counters.add(slot).write(Line(AtomicUsize::new(0))) };
            }
            // Release: pairs with the acquire in `counters`.
            self.0.store(counters.as_ptr().cast(), Release);
        }
        Ok(())
    }

    /// Frees the counters, and says whether there were any.
    ///
    /// # Safety
    ///
    /// `rcu` is the domain that `allocate` got.
    pub(super) unsafe fn free<P: Platform>(&mut self, rcu: &Rcu<P>) -> bool {
        let counters = NonNull::new(self.0.swap(ptr::null_mut(), Relaxed));
        // SAFETY: the caller's contract; `&mut self` excludes every user.
        counters.map(|counters| unsafe { rcu.deallocate(counters) }).is_some()
    }

    /// Adds one. The section keeps this CPU's other users out, which saves a locked instruction.
    #[inline]
    pub(super) fn count<P: Platform>(&self, section: &Section<P>) {
        if let Some(counters) = self.counters() {
            let counter = &counters[slot_of::<SLOTS>(section.cpu())];
            counter.store(counter.load(Relaxed).wrapping_add(1), Relaxed);
        }
    }

    pub(super) fn sum(&self) -> usize {
        let counters = self.counters().into_iter().flatten();
        counters.fold(0, |sum, counter| sum.wrapping_add(counter.load(Relaxed)))
    }
}

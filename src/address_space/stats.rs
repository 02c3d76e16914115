// SPDX-License-Identifier: MIT OR Apache-2.0

//! Counting faults without sharing a cache line, and without a line for each CPU in a small space.
//!
//! A space's first VMAs count their own faults, on the line that a fault writes anyway. They are
//! enrolled for the sum, and stay with the space until it ends. When it needs more VMAs than that,
//! it gets a counter for each CPU, which counts all faults from then on.

use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::{array, iter};

use super::heap::Heap;
use super::tree::Hint;
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicPtr, AtomicUsize, MODELLED};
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

/// How many VMAs are enrolled: they take about as much memory as the CPUs' counters would.
const ENROLLED: usize = if MODELLED { 2 } else { 63 };

/// How many VMAs one [`Roll`] has.
const ROLL: usize = if MODELLED { 1 } else { 7 };

/// One CPU's faults. A space that has these is large enough for a hint to pay.
pub(super) struct Counter {
    hits: AtomicUsize,
    pub(super) hint: Hint,
}

type Counters = [Line<Counter>; SLOTS];

/// The faults that one VMA has counted, in all of its lives.
pub(super) struct VmaHits {
    /// Those that were the VMA's only reader. One at a time writes it, with no locked instruction.
    alone: AtomicUsize,
    in_company: AtomicUsize,
}

/// A link in the chain of enrolled VMAs.
struct Roll {
    vmas: [Published<VmaHits>; ROLL],
    next: Published<Roll>,
}

/// Null, or a pointer that is set once to something that lasts as long as the space.
struct Published<T>(AtomicPtr<T>);

/// The faults of a space. Only its writer changes the pointers.
pub(super) struct Hits {
    counters: Published<Counters>,
    rolls: Published<Roll>,
}

impl<T> Published<T> {
    const_fn! {
        const fn null() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    fn get(&self) -> Option<&T> {
        // SAFETY: the contract of `set`.
        // Acquire: pairs with the release in `set`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// # Safety
    ///
    /// `value` is initialised, and stays for as long as `get` can be called.
    unsafe fn set(&self, value: NonNull<T>) {
        // Release: pairs with the acquire in `get`.
        self.0.store(value.as_ptr(), Release);
    }

    fn take(&mut self) -> Option<NonNull<T>> {
        let value = NonNull::new(self.0.load(Relaxed));
        *self = Self::null();
        value
    }
}

#[inline]
fn increment(counter: &AtomicUsize) {
    counter.store(counter.load(Relaxed).wrapping_add(1), Relaxed);
}

impl VmaHits {
    pub(super) fn new() -> Self {
        Self { alone: AtomicUsize::new(0), in_company: AtomicUsize::new(0) }
    }

    /// Adds a fault that holds the VMA.
    #[inline]
    pub(super) fn count(&self, is_alone: bool) {
        if is_alone {
            increment(&self.alone);
        } else {
            self.in_company.fetch_add(1, Relaxed);
        }
    }
}

impl Counter {
    /// Adds one. A section keeps this CPU's other users out, which saves a locked instruction.
    #[inline]
    pub(super) fn count(&self) {
        increment(&self.hits);
    }
}

impl Hits {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self { counters: Published::null(), rolls: Published::null() }
        }
    }

    fn rolls(&self) -> impl Iterator<Item = &Roll> {
        iter::successors(self.rolls.get(), |roll| roll.next.get())
    }

    fn places(&self) -> impl Iterator<Item = &Published<VmaHits>> {
        self.rolls().flat_map(|roll| &roll.vmas)
    }

    /// Makes sure that the faults of one more VMA can be counted.
    pub(super) fn reserve<P: Platform>(&self, heap: &mut Heap<'_, P>) -> Result<(), NoMemory> {
        if self.counters.get().is_some() {
            return Ok(());
        }
        let last = self.rolls().last();
        if last.is_some_and(|roll| roll.vmas[ROLL - 1].get().is_none()) {
            return Ok(());
        }
        if self.rolls().count() < ENROLLED / ROLL {
            let new =
                || Roll { vmas: array::from_fn(|_| Published::null()), next: Published::null() };
            let roll = heap.allocate(new)?;
            // SAFETY: the roll stays until `free`.
            unsafe { last.map_or(&self.rolls, |last| &last.next).set(roll) };
            return Ok(());
        }
        // Filled in place, since they are too large for a kernel's stack.
        let counters = heap.allocate(MaybeUninit::<Counters>::uninit)?.cast::<Line<Counter>>();
        let new = || Line(Counter { hits: AtomicUsize::new(0), hint: Hint::new() });
        // SAFETY: each slot is within the fresh allocation, which stays until `free`.
        unsafe {
            (0..SLOTS).for_each(|slot| counters.add(slot).write(new()));
            self.counters.set(counters.cast());
        }
        Ok(())
    }

    /// Enrols a new VMA, if [`reserve`](Self::reserve) has made a place for it.
    ///
    /// # Safety
    ///
    /// While it [is enrolled](Self::is_enrolled), the VMA lasts as long as the space.
    pub(super) unsafe fn enrol(&self, vma: &VmaHits) {
        let last = self.rolls().last().filter(|_| self.counters.get().is_none());
        if let Some(place) = last.and_then(|roll| roll.vmas.iter().find(|it| it.get().is_none())) {
            // SAFETY: the caller's contract.
            unsafe { place.set(vma.into()) };
        }
    }

    pub(super) fn is_enrolled(&self, vma: &VmaHits) -> bool {
        self.places().filter_map(Published::get).any(|enrolled| ptr::eq(enrolled, vma))
    }

    /// Frees the rolls and counters, and says whether there were any.
    ///
    /// # Safety
    ///
    /// `rcu` is the domain that `reserve` used.
    pub(super) unsafe fn free<P: Platform>(&mut self, rcu: &Rcu<P>) -> bool {
        let mut next = self.rolls.take();
        let was_used = next.is_some();
        // SAFETY: the caller's contract; `&mut self` excludes every user.
        unsafe {
            while let Some(mut roll) = next {
                next = roll.as_mut().next.take();
                rcu.deallocate(roll);
            }
            self.counters.take().into_iter().for_each(|counters| rcu.deallocate(counters));
        }
        was_used
    }

    /// This CPU's counter, if the space has them. Once a VMA that is not enrolled is found, it has.
    #[inline]
    pub(super) fn on_cpu<P: Platform>(&self, section: &Section<P>) -> Option<&Counter> {
        Some(&self.counters.get()?[slot_of::<SLOTS>(section.cpu())])
    }

    pub(super) fn sum(&self) -> usize {
        let vmas = self.places().filter_map(Published::get);
        let cpus = self.counters.get().into_iter().flatten().map(|counter| &counter.hits);
        let counters = vmas.flat_map(|vma| [&vma.alone, &vma.in_company]).chain(cpus);
        counters.fold(0, |sum, counter| sum.wrapping_add(counter.load(Relaxed)))
    }
}

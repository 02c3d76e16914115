// SPDX-License-Identifier: MIT OR Apache-2.0

//! How the crate itself calls a [`Platform`].

use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};

use super::Platform;

/// Proof that this CPU is inside a [`Platform::enter`] section. Spinning locks ask for one.
///
/// It carries the CPU's number, so that an operation calls no hook but `relax` once it has begun.
pub(crate) struct Section<P: Platform> {
    cpu: usize,
    guard: ManuallyDrop<P::Guard>,
    may_unwind: bool,
    this_cpu: PhantomData<*const ()>,
}

impl<P: Platform> Section<P> {
    /// A section whose end aborts if it panics. A function makes its result before it drops its
    /// locals, and unwinding from one of them would leak that.
    #[inline]
    pub(crate) fn enter() -> Self {
        Self::new(false)
    }

    /// A section whose end may unwind, for a caller that then has no lock or page to lose.
    #[inline]
    pub(crate) fn enter_unwinding() -> Self {
        Self::new(true)
    }

    #[inline(always)]
    fn new(may_unwind: bool) -> Self {
        let guard = ManuallyDrop::new(P::enter());
        let mut section = Self { cpu: 0, guard, may_unwind, this_cpu: PhantomData };
        section.cpu = P::cpu();
        section
    }

    #[inline]
    pub(crate) fn cpu(&self) -> usize {
        self.cpu
    }
}

impl<P: Platform> Drop for Section<P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this runs once, and nothing uses the guard again.
        let mut end = || unsafe { ManuallyDrop::drop(&mut self.guard) };
        if self.may_unwind {
            end();
        } else {
            no_unwind(end);
        }
    }
}

/// The most items that one stay in a section handles, which bounds how long interrupts wait.
pub(crate) const CHUNK: usize = 32;

/// Passes `items` to `each`, up to [`CHUNK`] at a time. So the caller's iterator runs between
/// sections, and never inside one.
#[inline(always)]
pub(crate) fn for_each_chunk<T: Copy>(
    mut items: impl Iterator<Item = T>,
    mut each: impl FnMut(&[T]),
) {
    while let Some(first) = items.next() {
        let mut chunk = [first; CHUNK];
        let len = 1 + chunk[1..].iter_mut().zip(&mut items).map(|(to, it)| *to = it).count();
        each(&chunk[..len]);
        if len < CHUNK {
            break;
        }
    }
}

/// [`Platform::relax`], made unable to unwind through a half-finished protocol.
#[cold]
pub(crate) fn relax<P: Platform>() {
    no_unwind(P::relax);
}

/// Runs `step`, and aborts if it panics.
#[inline(always)]
pub(crate) fn no_unwind<R>(step: impl FnOnce() -> R) -> R {
    struct Abort;

    impl Drop for Abort {
        fn drop(&mut self) {
            // A model checker unwinds from a yield to report a failure, which an abort would hide.
            if !crate::arch::atomic::MODELLED {
                panic!("a lock is half taken or released, so this step must not panic");
            }
        }
    }

    let abort = Abort;
    let result = step();
    mem::forget(abort);
    result
}

/// Runs `step`, and once more if it unwinds, so that a panic in [`Platform::enter`] loses nothing.
/// A second run must finish what the first left. If that panics too, it aborts.
#[inline(always)]
pub(crate) fn insist(mut step: impl FnMut()) {
    struct Again<'a, F: FnMut()>(&'a mut F);

    impl<F: FnMut()> Drop for Again<'_, F> {
        fn drop(&mut self) {
            // As in `no_unwind`.
            if !crate::arch::atomic::MODELLED {
                (self.0)();
            }
        }
    }

    let again = Again(&mut step);
    (again.0)();
    mem::forget(again);
}

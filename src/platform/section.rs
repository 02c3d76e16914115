// SPDX-License-Identifier: MIT OR Apache-2.0

//! How the crate itself calls a [`Platform`].

use core::marker::PhantomData;
use core::mem;

use super::Platform;

/// Proof that this CPU is inside a [`Platform::enter`] section. Spinning locks ask for one.
///
/// It carries the CPU's number, so that an operation calls no hook but `relax` once it has begun.
pub(crate) struct Section<P: Platform> {
    cpu: usize,
    _guard: P::Guard,
    this_cpu: PhantomData<*const ()>,
}

impl<P: Platform> Section<P> {
    #[inline]
    pub(crate) fn enter() -> Self {
        let guard = P::enter();
        Self { cpu: P::cpu(), _guard: guard, this_cpu: PhantomData }
    }

    #[inline]
    pub(crate) fn cpu(&self) -> usize {
        self.cpu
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
pub(crate) fn no_unwind(step: impl FnOnce()) {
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
    step();
    mem::forget(abort);
}

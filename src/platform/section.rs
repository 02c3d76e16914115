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

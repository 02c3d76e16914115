// SPDX-License-Identifier: MIT OR Apache-2.0

//! Lending a closure to other CPUs.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

type Closure<'a> = &'a (dyn Fn() + Sync);

/// Holds a borrowed closure for the length of one [`lend`](Self::lend).
pub struct Slot(AtomicPtr<Closure<'static>>);

impl Slot {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Runs `body` with `closure` in the slot. Panics with `misuse` if the slot is taken.
    pub fn lend<R>(&self, closure: Closure<'_>, misuse: &str, body: impl FnOnce() -> R) -> R {
        let lent = ptr::from_ref(&closure).cast_mut().cast();
        // Release: pairs with the acquire in `call`.
        let taken =
            self.0.compare_exchange(ptr::null_mut(), lent, Ordering::Release, Ordering::Relaxed);
        assert!(taken.is_ok(), "{misuse}");
        let guard = ExitOnUnwind;
        let result = body();
        core::mem::forget(guard);
        self.0.store(ptr::null_mut(), Ordering::Relaxed);
        result
    }

    /// Calls the closure.
    ///
    /// # Safety
    ///
    /// The `body` of a `lend` must have begun, and must not return until this call has.
    pub unsafe fn call(&self) {
        // SAFETY: `lend` is still running, so its argument and all that it borrows are alive.
        unsafe { (*self.0.load(Ordering::Acquire))() }
    }
}

/// Unwinding would end the borrow while other CPUs still use it.
struct ExitOnUnwind;

impl Drop for ExitOnUnwind {
    fn drop(&mut self) {
        crate::exit(101);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A reader-writer lock that sleeps, so that its holder may flush TLBs and call the kernel.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicU32};
use crate::primitives::wait::{address, flag_and_sleep, wake_all};
use crate::Platform;

const WRITER: u32 = 1 << 31;
/// Set only while the lock is held. It keeps new readers out, so a shared hold must not nest.
const WAITERS: u32 = 1 << 30;

pub(super) struct Lock<T, P> {
    /// The two flags, and the number of readers.
    word: AtomicU32,
    value: UnsafeCell<T>,
    platform: PhantomData<fn() -> P>,
}

// SAFETY: readers share the value, and a writer has it alone.
unsafe impl<T: Send + Sync, P> Sync for Lock<T, P> {}

/// Holds a [`Lock`], alone if `WRITE`.
pub(super) struct Guard<'a, T, P: Platform, const WRITE: bool>(&'a Lock<T, P>);

impl<T, P: Platform> Lock<T, P> {
    const_fn! {
        pub(super) const fn new(value: T) -> Self {
            Self { word: AtomicU32::new(0), value: UnsafeCell::new(value), platform: PhantomData }
        }
    }

    #[inline]
    fn attempt<const WRITE: bool>(&self) -> Result<Guard<'_, T, P, WRITE>, u32> {
        let take = |word| match WRITE {
            true => (word == 0).then_some(WRITER),
            false => (word < WAITERS - 1).then(|| word + 1),
        };
        // Acquire: pairs with the release in `Guard::drop`.
        self.word.fetch_update(Acquire, Relaxed, take).map(|_| Guard(self))
    }

    #[inline]
    fn lock<const WRITE: bool>(&self) -> Guard<'_, T, P, WRITE> {
        loop {
            match self.attempt() {
                Ok(guard) => return guard,
                Err(seen) => flag_and_sleep::<P>(&self.word, seen, WAITERS, false),
            }
        }
    }

    #[inline]
    pub(super) fn try_read(&self) -> Option<Guard<'_, T, P, false>> {
        self.attempt().ok()
    }

    #[inline]
    pub(super) fn read(&self) -> Guard<'_, T, P, false> {
        self.lock()
    }

    #[inline]
    pub(super) fn write(&self) -> Guard<'_, T, P, true> {
        self.lock()
    }
}

impl<T, P: Platform, const WRITE: bool> Deref for Guard<'_, T, P, WRITE> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: no other guard can change the value.
        unsafe { &*self.0.value.get() }
    }
}

impl<T, P: Platform> DerefMut for Guard<'_, T, P, true> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: there is no other guard.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T, P: Platform, const WRITE: bool> Drop for Guard<'_, T, P, WRITE> {
    #[inline]
    fn drop(&mut self) {
        let is_last = |word| WRITE || word & !WAITERS == 1;
        let leave = |word| Some(if is_last(word) { 0 } else { word - 1 });
        // Release: pairs with the acquire in `attempt`.
        let (Ok(old) | Err(old)) = self.0.word.fetch_update(Release, Relaxed, leave);
        if old & WAITERS != 0 && is_last(old) {
            wake_all::<P>(address(&self.0.word));
        }
    }
}

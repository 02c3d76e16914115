// SPDX-License-Identifier: MIT OR Apache-2.0

//! Spinning mutexes that an interrupt cannot deadlock.

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use crate::arch::atomic::const_fn;
use crate::platform::{Platform, Section};

#[cfg(not(smp_mm_loom))]
mod inner {
    use core::marker::PhantomData;

    use crate::platform::{relax, Platform};

    pub(crate) struct Relax<P>(PhantomData<fn() -> P>);

    impl<P: Platform> spin::RelaxStrategy for Relax<P> {
        #[inline]
        fn relax() {
            relax::<P>();
        }
    }

    pub(super) type Mutex<T, P> = spin::mutex::SpinMutex<T, Relax<P>>;
    pub(crate) type SpinGuard<'a, T, P> = spin::mutex::SpinMutexGuard<'a, T, Relax<P>>;
}

/// loom cannot see inside `spin`, so a model runs on loom's own mutex.
#[cfg(smp_mm_loom)]
mod inner {
    use core::cell::Cell;
    use core::marker::PhantomData;
    use core::ops::{Deref, DerefMut};

    /// How many threads are inside `try_lock`.
    struct Trying(Cell<usize>);

    // SAFETY: loom runs one thread at a time.
    unsafe impl Sync for Trying {}

    pub(super) struct Mutex<T, P>(loom::sync::Mutex<T>, Trying, PhantomData<fn() -> P>);
    pub(crate) struct SpinGuard<'a, T, P>(loom::sync::MutexGuard<'a, T>, PhantomData<fn() -> P>);

    impl<T, P> Mutex<T, P> {
        pub(super) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value), Trying(Cell::new(0)), PhantomData)
        }

        pub(super) fn lock(&self) -> SpinGuard<'_, T, P> {
            loop {
                let guard = self.0.lock().expect("a holder panicked");
                // loom blocks a `try_lock` that is overtaken, so that one goes first.
                if self.1 .0.get() == 0 {
                    return SpinGuard(guard, PhantomData);
                }
                drop(guard);
                loom::thread::yield_now();
            }
        }

        pub(super) fn try_lock(&self) -> Option<SpinGuard<'_, T, P>> {
            let Trying(trying) = &self.1;
            trying.set(trying.get() + 1);
            let guard = self.0.try_lock();
            trying.set(trying.get() - 1);
            Some(SpinGuard(guard.ok()?, PhantomData))
        }

        pub(super) fn get_mut(&mut self) -> &mut T {
            self.0.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner())
        }
    }

    impl<T, P> Deref for SpinGuard<'_, T, P> {
        type Target = T;

        fn deref(&self) -> &T {
            &self.0
        }
    }

    impl<T, P> DerefMut for SpinGuard<'_, T, P> {
        fn deref_mut(&mut self) -> &mut T {
            &mut self.0
        }
    }
}

pub(crate) use inner::SpinGuard;

/// A mutex for code that is already inside a [`Section`].
pub(crate) struct SpinLock<T, P: Platform>(inner::Mutex<T, P>);

impl<T, P: Platform> SpinLock<T, P> {
    const_fn! {
        pub(crate) const fn new(value: T) -> Self {
            Self(inner::Mutex::new(value))
        }
    }

    #[inline]
    pub(crate) fn lock<'a>(&'a self, _: &'a Section<P>) -> SpinGuard<'a, T, P> {
        #[cfg(smp_mm_trace)]
        crate::trace::record(self, true);
        self.0.lock()
    }

    /// For a lock that no interrupt takes, when the platform has failed to give a section.
    pub(crate) fn lock_unmasked(&self) -> SpinGuard<'_, T, P> {
        self.0.lock()
    }

    #[inline]
    pub(crate) fn try_lock<'a>(&'a self, _: &'a Section<P>) -> Option<SpinGuard<'a, T, P>> {
        #[cfg(smp_mm_trace)]
        crate::trace::record(self, true);
        self.0.try_lock()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

/// A spinning mutex that is held inside a [`Platform::enter`] section, so interrupts may use it.
///
/// ```
/// use smp_mm::{sync::IrqMutex, Host};
///
/// static TICKS: IrqMutex<u32, Host> = IrqMutex::new(0);
///
/// let mut ticks = TICKS.lock();
/// *ticks += 1;
/// assert!(TICKS.try_lock().is_none());
/// ```
#[doc(alias = "spin_lock_irqsave")]
pub struct IrqMutex<T, P: Platform>(SpinLock<T, P>);

/// Holds an [`IrqMutex`]. Drop nested guards innermost first.
#[must_use = "the lock is released when the guard is dropped"]
pub struct IrqMutexGuard<'a, T, P: Platform> {
    // Declared first, so that it unlocks before the section ends.
    held: SpinGuard<'a, T, P>,
    _section: Section<P>,
    value: PhantomData<&'a mut T>,
}

impl<T, P: Platform> IrqMutex<T, P> {
    const_fn! {
        /// An unlocked mutex.
        pub const fn new(value: T) -> Self {
            Self(SpinLock::new(value))
        }
    }

    /// Spins until it has the lock.
    #[inline]
    pub fn lock(&self) -> IrqMutexGuard<'_, T, P> {
        let section = Section::enter_unwinding();
        IrqMutexGuard { held: self.0 .0.lock(), _section: section, value: PhantomData }
    }

    /// Takes the lock if it is free.
    #[inline]
    #[must_use = "the lock is released when the guard is dropped"]
    pub fn try_lock(&self) -> Option<IrqMutexGuard<'_, T, P>> {
        let section = Section::enter_unwinding();
        Some(IrqMutexGuard { held: self.0 .0.try_lock()?, _section: section, value: PhantomData })
    }

    /// The value, which needs no lock while it is borrowed mutably.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T, P: Platform> Deref for IrqMutexGuard<'_, T, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.held
    }
}

impl<T, P: Platform> DerefMut for IrqMutexGuard<'_, T, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.held
    }
}

impl<T: Default, P: Platform> Default for IrqMutex<T, P> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T, P: Platform> fmt::Debug for IrqMutex<T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IrqMutex").finish_non_exhaustive()
    }
}

impl<T: fmt::Debug, P: Platform> fmt::Debug for IrqMutexGuard<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A shared-or-exclusive spinlock whose shared holders write only their own CPU's cache line.

use core::marker::PhantomData;
use core::{fmt, mem};

use super::per_cpu::{array_of, Line, PerCpu, SLOTS};
use crate::arch::atomic::Ordering::{Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicU32, AtomicUsize, MODELLED};
use crate::arch::{cmpxchg, smp_load_acquire, smp_mb__after_atomic, smp_store_release};
use crate::platform::{no_unwind, relax, Platform};

/// A writer has the lock, or waits for the readers inside to leave.
const WRITER: u32 = 1;
/// One reader that a writer turned away. No writer starts until all of those are inside.
const QUEUED: u32 = 2;

/// A slot checks the sum of the counts once in this many readers.
const CHECK_EVERY: usize = if MODELLED { 16 } else { 1 << 16 };
/// The sum that such a check refuses.
const TOO_MANY: isize = if MODELLED { 20 } else { isize::MAX / 2 };

/// Data behind a [`RawTwoModeLock`].
///
/// ```
/// use smp_mm::{sync::TwoModeLock, Host};
///
/// static ROUTES: TwoModeLock<[u8; 2], Host> = TwoModeLock::new([0, 0]);
///
/// ROUTES.write()[1] = 7;
/// let (a, b) = (ROUTES.read(), ROUTES.read());
/// assert_eq!(a[1] + b[1], 14);
/// assert!(ROUTES.try_write().is_none());
/// ```
pub type TwoModeLock<T, P, const N: usize = SLOTS> = lock_api::RwLock<RawTwoModeLock<P, N>, T>;

/// A spinning reader-writer lock with a reader count for each of `N` CPUs, at 64 bytes each.
/// `N` is from 1 to 4096.
///
/// Neither side starves the other: a reader waits for at most one writer, and a waiting writer
/// shuts out new readers. So a shared hold must not nest. Writers are not ordered among themselves.
///
/// `lock_api` gives a guard nowhere to keep a [`Platform::enter`] section. If interrupts use the
/// lock, every holder must enter one first.
pub struct RawTwoModeLock<P: Platform, const N: usize = SLOTS> {
    state: Line<AtomicU32>,
    readers: PerCpu<Readers, N>,
    platform: PhantomData<fn() -> P>,
}

/// One CPU's cache line.
struct Readers {
    /// A reader may leave on another CPU than it entered on, so only the wrapping sum has meaning.
    count: AtomicUsize,
    /// 1 while a [`SeatedHold`] exists, which is not in `count`.
    seat: AtomicUsize,
}

impl Readers {
    const_fn! {
        const fn new() -> Self {
            Self { count: AtomicUsize::new(0), seat: AtomicUsize::new(0) }
        }
    }

    #[inline]
    fn inside(&self) -> usize {
        // Acquire, both: pairs with the releases in `SharedHold::drop` and `SeatedHold::drop`.
        smp_load_acquire(&self.count).wrapping_add(smp_load_acquire(&self.seat))
    }
}

/// Holds a [`RawTwoModeLock`] in shared mode, and its CPU's one seat. So it leaves with a plain
/// store, and has to itself whatever else is kept for that slot's seat.
pub(crate) struct SeatedHold<'a>(&'a Readers);

/// Holds a [`RawTwoModeLock`] in shared mode.
pub(crate) struct SharedHold<'a>(&'a AtomicUsize);

/// Holds a [`RawTwoModeLock`] in exclusive mode.
pub(crate) struct ExclusiveHold<'a>(&'a AtomicU32);

impl<P: Platform, const N: usize> RawTwoModeLock<P, N> {
    const_fn! {
        pub(crate) const fn new() -> Self {
            // More slots could wrap a 32-bit sum between two calls of `refuse_overflow`.
            const { assert!(N <= 4096, "there can be at most 4096 slots") };
            Self {
                state: Line(AtomicU32::new(0)),
                readers: PerCpu::new(array_of![Line(Readers::new()); N]),
                platform: PhantomData,
            }
        }
    }

    /// Counts a reader in, whether or not it may stay.
    #[inline]
    fn count_in(&self, cpu: usize) -> SharedHold<'_> {
        let count = &self.readers.get(cpu).count;
        let old = count.fetch_add(1, Relaxed);
        // Pairs with the barrier in `claim`: either the writer sees this count, or we see its bit.
        smp_mb__after_atomic();
        let hold = SharedHold(count);
        if old % CHECK_EVERY == CHECK_EVERY / 2 {
            self.refuse_overflow();
        }
        hold
    }

    /// Forgotten guards must not wrap the sum to zero. Every slot that grows comes here.
    #[cold]
    fn refuse_overflow(&self) {
        // A reader that unwound would have let others on its slot pass unchecked meanwhile.
        let room = (self.inside() as isize) < TOO_MANY;
        no_unwind(|| assert!(room, "TwoModeLock misuse: too many readers"));
    }

    #[inline]
    pub(crate) fn try_shared(&self, cpu: usize) -> Option<SharedHold<'_>> {
        let hold = self.count_in(cpu);
        (!self.has_writer()).then_some(hold)
    }

    /// As [`try_shared`](Self::try_shared), but it also fails if this CPU's seat is taken.
    #[inline]
    pub(crate) fn try_seated(&self, cpu: usize) -> Option<SeatedHold<'_>> {
        let readers = self.readers.get(cpu);
        // Full barrier: as in `count_in`. It also pairs with the release in `SeatedHold::drop`.
        cmpxchg(&readers.seat, 0, 1).ok()?;
        let hold = SeatedHold(readers);
        (!self.has_writer()).then_some(hold)
    }

    /// How many cache lines a writer reads to find the readers.
    #[inline]
    pub(crate) fn width(&self) -> usize {
        self.readers.in_use()
    }

    #[inline]
    pub(crate) fn shared(&self, cpu: usize) -> SharedHold<'_> {
        self.try_shared(cpu).unwrap_or_else(|| self.shared_after_writer(cpu))
    }

    #[cold]
    fn shared_after_writer(&self, cpu: usize) -> SharedHold<'_> {
        self.state.fetch_add(QUEUED, Relaxed);
        while self.has_writer() {
            relax::<P>();
        }
        let hold = self.count_in(cpu);
        // The barrier in `count_in` pairs with the exchange in `claim` that reads this, after which
        // the writer sees our count.
        self.state.fetch_sub(QUEUED, Relaxed);
        hold
    }

    #[inline]
    fn has_writer(&self) -> bool {
        // Acquire: pairs with the release in `ExclusiveHold::drop`.
        smp_load_acquire(&*self.state) & WRITER != 0
    }

    /// Shuts out new readers. Those inside may remain.
    #[inline]
    fn claim(&self) -> Option<ExclusiveHold<'_>> {
        // Full barrier: pairs with those in `count_in` and `try_seated`, and with the release in
        // `ExclusiveHold::drop`.
        cmpxchg(&*self.state, 0, WRITER).ok()?;
        Some(ExclusiveHold(&self.state))
    }

    /// After `claim`, no less than the number of readers inside: one that is turned away adds to
    /// and takes from the same slot.
    #[inline]
    fn inside(&self) -> usize {
        self.readers.iter().map(Readers::inside).fold(0, usize::wrapping_add)
    }

    #[inline]
    pub(crate) fn try_exclusive(&self) -> Option<ExclusiveHold<'_>> {
        self.claim().filter(|_| self.inside() == 0)
    }

    #[inline]
    pub(crate) fn exclusive(&self) -> ExclusiveHold<'_> {
        let hold = loop {
            if let Some(hold) = self.claim() {
                break hold;
            }
            relax::<P>();
            while self.state.load(Relaxed) != 0 {
                relax::<P>();
            }
        };
        while self.inside() != 0 {
            relax::<P>();
        }
        hold
    }

    /// Goes from exclusive to shared mode, with no gap for another writer.
    #[inline]
    pub(crate) fn demote(&self, exclusive: ExclusiveHold<'_>, cpu: usize) -> SharedHold<'_> {
        let shared = self.count_in(cpu);
        drop(exclusive);
        shared
    }
}

impl Drop for SharedHold<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquire in `Readers::inside`.
        self.0.fetch_sub(1, Release);
    }
}

impl Drop for SeatedHold<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquire in `Readers::inside`, and the exchange in `try_seated`.
        smp_store_release(&self.0.seat, 0);
    }
}

impl Drop for ExclusiveHold<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquire in `has_writer` and the exchange in `claim`.
        self.0.fetch_sub(WRITER, Release);
    }
}

// SAFETY: each method takes or gives up the matching hold, and an `ExclusiveHold` is handed out
// only once no other hold is left.
unsafe impl<P: Platform, const N: usize> lock_api::RawRwLock for RawTwoModeLock<P, N> {
    #[cfg(not(smp_mm_loom))]
    const INIT: Self = Self::new();
    #[cfg(smp_mm_loom)]
    const INIT: Self = panic!("loom has no constant atomics: use `default` and `from_raw`");

    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock_shared(&self) {
        // A guard's `unlocked` comes back through here, and would outlive a panic without its hold.
        no_unwind(|| mem::forget(self.shared(P::cpu())));
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        // Look first: callers that kept counting themselves in would starve a waiting writer.
        !self.has_writer() && self.try_shared(P::cpu()).map(mem::forget).is_some()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        drop(SharedHold(&self.readers.get(P::cpu()).count));
    }

    #[inline]
    fn lock_exclusive(&self) {
        mem::forget(self.exclusive());
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.try_exclusive().map(mem::forget).is_some()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        drop(ExclusiveHold(&self.state));
    }

    fn is_locked(&self) -> bool {
        self.has_writer() || self.inside() != 0
    }

    fn is_locked_exclusive(&self) -> bool {
        self.has_writer() && self.inside() == 0
    }
}

// SAFETY: the reader is counted in before the writer bit goes.
unsafe impl<P: Platform, const N: usize> lock_api::RawRwLockDowngrade for RawTwoModeLock<P, N> {
    #[inline]
    unsafe fn downgrade(&self) {
        // If a hook panics, the caller's guard still owns the exclusive hold and releases it.
        mem::forget(self.count_in(P::cpu()));
        drop(ExclusiveHold(&self.state));
    }
}

impl<P: Platform, const N: usize> Default for RawTwoModeLock<P, N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Platform, const N: usize> fmt::Debug for RawTwoModeLock<P, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawTwoModeLock")
            .field("writer", &self.has_writer())
            .field("readers", &self.inside())
            .finish()
    }
}

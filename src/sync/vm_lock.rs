// SPDX-License-Identifier: MIT OR Apache-2.0

//! [`VmRefcnt`] as a `lock_api` lock.

use core::{fmt, mem};

use lock_api::{GuardSend, RawRwLock, RawRwLockDowngrade};

use crate::platform::no_unwind;
use crate::{ReadError, ReadGuard, Spin, VmRefcnt, Wait, WriteGuard, VMA_LOCK_OFFSET};

/// Data behind a 4-byte [`VmRefcnt`].
///
/// ```
/// static LIMIT: smp_mm::sync::VmLock<u32> = smp_mm::sync::VmLock::new(1);
///
/// *LIMIT.write() += 1;
/// assert_eq!(LIMIT.try_read().as_deref(), Some(&2));
/// ```
pub type VmLock<T, W = Spin> = lock_api::RwLock<RawVmLock<W>, T>;

/// A [`VmRefcnt`] that is always attached, and whose readers can wait for a writer.
///
/// Writers come first. A panic in `W` aborts, as does a blocking read when forgotten guards have
/// filled the count.
pub struct RawVmLock<W: Wait = Spin>(VmRefcnt<W>);

// SAFETY: each method takes or gives up the matching guard, and a `WriteGuard` excludes all others.
// No step unwinds: `unlocked` and `downgrade` would leave the caller a guard without its hold.
unsafe impl<W: Wait> RawRwLock for RawVmLock<W> {
    const INIT: Self = Self(VmRefcnt::attached());

    type GuardMarker = GuardSend;

    #[inline]
    fn lock_shared(&self) {
        no_unwind(|| {
            while let Err(error) = self.0.try_read().map(mem::forget) {
                assert!(error == ReadError::Writer, "VmLock misuse: {error}");
                self.0.wait_for_writer(false);
            }
        });
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        self.0.try_read().map(mem::forget).is_ok()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        no_unwind(|| drop(ReadGuard { lock: &self.0 }));
    }

    #[inline]
    fn lock_exclusive(&self) {
        no_unwind(|| mem::forget(self.0.write()));
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.0.try_write().map(mem::forget).is_some()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        no_unwind(|| drop(WriteGuard { lock: &self.0 }));
    }

    fn is_locked(&self) -> bool {
        self.0.raw() != 1
    }

    fn is_locked_exclusive(&self) -> bool {
        self.0.raw() == VMA_LOCK_OFFSET + 1
    }
}

// SAFETY: the lock is attached, so the downgrade succeeds, and it admits no writer in between.
unsafe impl<W: Wait> RawRwLockDowngrade for RawVmLock<W> {
    #[inline]
    unsafe fn downgrade(&self) {
        no_unwind(|| mem::forget(WriteGuard { lock: &self.0 }.downgrade()));
    }
}

impl<W: Wait> fmt::Debug for RawVmLock<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The atomics under `--cfg smp_mm_trace`, which report each access to the program that links them.

#![allow(missing_docs, reason = "each item is as its namesake in `core`")]

use core::sync::atomic::Ordering;
use core::{fmt, ptr};

extern "Rust" {
    fn smp_mm_trace(address: usize, size: usize, write: bool);
}

pub(crate) fn record<T>(place: &T, write: bool) {
    // SAFETY: `tests/cache_lines`, the one user of this cfg, defines it with this signature.
    unsafe { smp_mm_trace(ptr::from_ref(place).addr(), size_of::<T>(), write) };
}

macro_rules! traced {
    ($atomic:ident $(<$parameter:ident>)?, $value:ty, $($update:ident)*) => {
        #[repr(transparent)]
        pub struct $atomic$(<$parameter>)?(portable_atomic::$atomic$(<$parameter>)?);

        impl$(<$parameter>)? $atomic$(<$parameter>)? {
            pub const fn new(value: $value) -> Self {
                Self(portable_atomic::$atomic::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                record(self, false);
                self.0.load(order)
            }

            pub fn store(&self, value: $value, order: Ordering) {
                record(self, true);
                self.0.store(value, order);
            }

            /// It counts as a write even if it fails, since it takes the line all the same.
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                record(self, true);
                self.0.compare_exchange(old, new, success, failure)
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let result = self.0.fetch_update(success, failure, update);
                record(self, result.is_ok());
                result
            }

            $(pub fn $update(&self, value: $value, order: Ordering) -> $value {
                record(self, true);
                self.0.$update(value, order)
            })*
        }

        impl$(<$parameter>)? fmt::Debug for $atomic$(<$parameter>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

traced!(AtomicPtr<T>, *mut T, swap);
traced!(AtomicU32, u32, swap fetch_add fetch_sub fetch_and fetch_or);
traced!(AtomicUsize, usize, fetch_add fetch_sub fetch_and fetch_or fetch_max);

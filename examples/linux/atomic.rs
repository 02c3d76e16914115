// SPDX-License-Identifier: MIT OR Apache-2.0

//! The seam on `kernel::sync::atomic`. It replaces `arch/atomic.rs` in a vendored tree.

#![allow(missing_docs, reason = "each method is `core`'s")]

use core::fmt;

use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed, Release};

pub use core::sync::atomic::Ordering;
pub(crate) use kernel::processor::cpu_relax as spin_loop;

/// `arch` uses this file's `fence` and `spin_loop` in place of its own instructions.
pub(crate) const MODELLED: bool = true;

#[inline(always)]
pub(crate) fn fence(_order: Ordering) {
    kernel::sync::barrier::smp_mb();
}

/// Declares a `const fn` that builds atomics.
macro_rules! const_fn {
    ($function:item) => {
        $function
    };
}
pub(crate) use const_fn;

/// Calls a read-modify-write of the kernel's, whose orderings are types.
macro_rules! ordered {
    ($order:expr, $atomic:expr, $method:ident($($argument:expr),*)) => {
        match $order {
            Ordering::Relaxed => $atomic.$method($($argument,)* Relaxed),
            Ordering::Acquire => $atomic.$method($($argument,)* Acquire),
            Ordering::Release => $atomic.$method($($argument,)* Release),
            _ => $atomic.$method($($argument,)* Full),
        }
    };
}

macro_rules! atomic {
    ($name:ident $(<$parameter:ident>)?, $value:ty) => {
        /// The kernel's atomic, with those of `core`'s methods that the tree calls.
        #[repr(transparent)]
        pub struct $name $(<$parameter>)? (Atomic<$value>);

        impl $(<$parameter>)? $name $(<$parameter>)? {
            #[inline(always)]
            pub const fn new(value: $value) -> Self {
                Self(Atomic::new(value))
            }

            #[inline(always)]
            pub fn load(&self, order: Ordering) -> $value {
                match order {
                    Ordering::Relaxed => self.0.load(Relaxed),
                    _ => self.0.load(Acquire),
                }
            }

            #[inline(always)]
            pub fn store(&self, value: $value, order: Ordering) {
                match order {
                    Ordering::Relaxed => self.0.store(value, Relaxed),
                    _ => self.0.store(value, Release),
                }
            }

            #[inline(always)]
            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                ordered!(order, self.0, xchg(value))
            }

            /// The tree's failure ordering is always `Relaxed`, as the kernel's is.
            #[inline(always)]
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                _failure: Ordering,
            ) -> Result<$value, $value> {
                ordered!(success, self.0, cmpxchg(old, new))
            }
        }

        impl $(<$parameter>)? fmt::Debug for $name $(<$parameter>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.0.load(Relaxed), f)
            }
        }
    };
}

atomic!(AtomicU32, u32);
atomic!(AtomicUsize, usize);
atomic!(AtomicPtr<T>, *mut T);

impl AtomicU32 {
    #[inline(always)]
    pub fn fetch_add(&self, value: u32, order: Ordering) -> u32 {
        ordered!(order, self.0, fetch_add(value))
    }

    #[inline(always)]
    pub fn fetch_sub(&self, value: u32, order: Ordering) -> u32 {
        self.fetch_add(value.wrapping_neg(), order)
    }

    #[inline(always)]
    pub fn fetch_and(&self, mask: u32, order: Ordering) -> u32 {
        self.fetch_update(order, Ordering::Relaxed, |old| Some(old & mask)).unwrap_or_else(|it| it)
    }

    #[inline(always)]
    pub fn fetch_or(&self, bits: u32, order: Ordering) -> u32 {
        self.fetch_update(order, Ordering::Relaxed, |old| Some(old | bits)).unwrap_or_else(|it| it)
    }

    #[inline(always)]
    pub fn fetch_update(
        &self,
        success: Ordering,
        failure: Ordering,
        mut change: impl FnMut(u32) -> Option<u32>,
    ) -> Result<u32, u32> {
        let mut old = self.load(failure);
        loop {
            match self.compare_exchange(old, change(old).ok_or(old)?, success, failure) {
                Err(found) => old = found,
                done => return done,
            }
        }
    }
}

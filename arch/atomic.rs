// SPDX-License-Identifier: MIT OR Apache-2.0

//! The seam: every atomic and fence in the crate comes from here.
//!
//! It is `portable-atomic` in a normal build, loom under `--cfg smp_mm_loom`, and a recorder of
//! accesses under `--cfg smp_mm_trace`. A vendored copy replaces this one file.

#[cfg(smp_mm_trace)]
pub use crate::trace::{AtomicPtr, AtomicU32, AtomicUsize};
#[cfg(smp_mm_loom)]
pub use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};
#[cfg(not(any(smp_mm_loom, smp_mm_trace)))]
pub use portable_atomic::{AtomicPtr, AtomicU32, AtomicUsize};

#[cfg(not(smp_mm_loom))]
pub(crate) use core::{hint::spin_loop, sync::atomic::fence};
#[cfg(smp_mm_loom)]
pub(crate) use loom::{hint::spin_loop, sync::atomic::fence};

pub use core::sync::atomic::Ordering;

/// Whether a model checker runs the code. It cannot see assembly, so it gets the portable forms.
pub(crate) const MODELLED: bool = cfg!(smp_mm_loom);

/// Declares a `const fn` that builds atomics. loom's constructors are not `const`, so there it is
/// a plain function.
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis const fn $($rest:tt)*) => {
        #[cfg(not(smp_mm_loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(smp_mm_loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
}
pub(crate) use const_fn;

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Barriers, ordered accesses, compare-and-swap, prefetch and interrupt masking, under Linux's
//! names.
//!
//! Everything here may be called from an interrupt.
//!
//! | | x86_64 | aarch64 | riscv |
//! |---|---|---|---|
//! | [`cpu_relax`] | `pause` | `isb` | `pause` |
//! | [`smp_mb`] | `lock or` | `dmb ish` | `fence rw,rw` |
//! | [`smp_rmb`] | none | `dmb ishld` | `fence r,r` |
//! | [`smp_wmb`] | none | `dmb ishst` | `fence w,w` |
//! | [`smp_mb__after_atomic`] | none | `dmb ish` | `fence rw,rw` |
//! | [`smp_load_acquire`] | `mov` | `ldar` | load, `fence r,rw` |
//! | [`smp_store_release`] | `mov` | `stlr` | `fence rw,w`, store |
//! | [`cmpxchg`] | `lock cmpxchg` | `casal`; without LSE `ldxr`, `stlxr`, `dmb ish` | `lr`, `sc.rl`, `fence rw,rw` |
//! | [`prefetchw`] | `prefetchw` | `prfm pstl1keep` | `prefetch.w` |
//!
//! "None" still stops the compiler. Other architectures get Rust's own fences.
//!
//! ```
//! use smp_mm::arch::{cmpxchg, smp_load_acquire, AtomicU32};
//!
//! let word = AtomicU32::new(1);
//! assert_eq!(cmpxchg(&word, 1, 2), Ok(1));
//! assert_eq!(cmpxchg(&word, 1, 3), Err(2));
//! assert_eq!(smp_load_acquire(&word), 2);
//! ```

pub(crate) mod atomic;
mod portable;
mod word;

/// Makes `native` the file of this architecture, or else the portable forms.
macro_rules! architectures {
    ($($name:literal => $file:literal,)*) => {
        $(
            #[cfg(target_arch = $name)]
            #[path = $file]
            mod native;
        )*
        #[cfg(not(any($(target_arch = $name),*)))]
        use portable as native;

        /// Declares an item only where interrupts can be masked, and in the reference.
        macro_rules! with_irq {
            ($item:item) => {
                #[cfg(all(any(target_os = "none", doc), any($(target_arch = $name),*)))]
                $item
            };
        }
        pub(crate) use with_irq;
    };
}

architectures! {
    "aarch64" => "aarch64.rs",
    "riscv32" => "riscv.rs",
    "riscv64" => "riscv.rs",
    "x86_64" => "x86_64.rs",
}

with_irq! { pub mod irq; }

pub use atomic::{AtomicPtr, AtomicU32, AtomicUsize, Ordering};
pub use word::Word;

/// Calls this architecture's form of a function, or the portable one under a model checker.
macro_rules! dispatch {
    ($function:ident($($argument:expr),*)) => {
        if atomic::MODELLED {
            portable::$function($($argument),*)
        } else {
            native::$function($($argument),*)
        }
    };
}

/// Tells the CPU that it is in a spin loop.
#[inline(always)]
pub fn cpu_relax() {
    dispatch!(cpu_relax());
}

/// Orders all earlier accesses before all later ones, as a `SeqCst` fence does.
#[inline(always)]
pub fn smp_mb() {
    dispatch!(smp_mb());
}

/// Orders earlier loads before later loads. It is weaker than an acquire fence.
#[inline(always)]
pub fn smp_rmb() {
    dispatch!(smp_rmb());
}

/// Orders earlier stores before later stores. It is weaker than a release fence.
#[inline(always)]
pub fn smp_wmb() {
    dispatch!(smp_wmb());
}

/// Orders the atomic read-modify-write just before it, which must change its word, before all
/// later accesses.
///
/// The two act as [`smp_mb`] if that operation is `Release` or stronger, which costs nothing on
/// x86_64. There the operation itself is the barrier, and the compiler may move an earlier access
/// past a weaker one.
#[inline(always)]
#[allow(non_snake_case)]
pub fn smp_mb__after_atomic() {
    dispatch!(smp_mb_after_atomic());
}

/// Loads `word`, before every later access.
#[inline(always)]
pub fn smp_load_acquire<W: Word>(word: &W) -> W::Value {
    word.read(Ordering::Acquire)
}

/// Stores to `word`, after every earlier access.
#[inline(always)]
pub fn smp_store_release<W: Word>(word: &W, value: W::Value) {
    word.write(value, Ordering::Release);
}

/// Replaces `old` with `new`, as if between two calls of [`smp_mb`]. Rust's `SeqCst` exchange does
/// not promise that, and does not give it on load-linked machines.
///
/// # Errors
///
/// The value found, if it is not `old`. A failure orders nothing and is never spurious.
#[inline(always)]
pub fn cmpxchg<W: Word>(word: &W, old: W::Value, new: W::Value) -> Result<W::Value, W::Value> {
    dispatch!(cmpxchg(word, old, new))
}

/// Replaces `old` with `new`, before every later access.
///
/// # Errors
///
/// As [`cmpxchg`].
#[inline(always)]
pub fn cmpxchg_acquire<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    word.exchange(old, new, Ordering::Acquire)
}

/// Replaces `old` with `new`, after every earlier access.
///
/// # Errors
///
/// As [`cmpxchg`].
#[inline(always)]
pub fn cmpxchg_release<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    word.exchange(old, new, Ordering::Release)
}

/// Replaces `old` with `new`, and orders nothing.
///
/// # Errors
///
/// As [`cmpxchg`].
#[inline(always)]
pub fn cmpxchg_relaxed<W: Word>(
    word: &W,
    old: W::Value,
    new: W::Value,
) -> Result<W::Value, W::Value> {
    word.exchange(old, new, Ordering::Relaxed)
}

/// Starts to fetch the cache line of `address` for writing. The address need not be mapped.
///
/// On x86_64 it needs a CPU that accepts `prefetchw`, which Intel's first 64-bit ones do not. An
/// erratum of AMD's K8 lets a prefetch raise a page fault, which the kernel must dismiss.
#[inline(always)]
pub fn prefetchw<T>(address: *const T) {
    dispatch!(prefetchw(address.addr()));
}

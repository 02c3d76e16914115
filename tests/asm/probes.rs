// SPDX-License-Identifier: MIT OR Apache-2.0

//! One function for each in `arch`. `cargo xtask test asm` compares what they compile to with the
//! files in `expected`.
//!
//! `probe_NAME` must match the line for `NAME`, and the control `wrong_NAME` must not.

#![no_std]
#![cfg(target_os = "none")]
#![allow(non_snake_case)]

use smp_mm::arch::{self, irq, AtomicPtr, AtomicU32, Ordering};

/// Puts a plain store on each side of `body`, the second only if it returns `true`. They show where
/// the instructions sit, and a barrier that does not stop the compiler loses the first.
#[inline(always)]
fn between_stores(plain: *mut u8, body: impl FnOnce() -> bool) {
    // SAFETY: no probe is ever run.
    unsafe { plain.write(1) };
    if body() {
        // SAFETY: as above.
        unsafe { plain.write(2) };
    }
}

macro_rules! barriers {
    ($($probe:ident = $barrier:expr;)*) => {$(
        #[no_mangle]
        extern "C" fn $probe(plain: *mut u8) {
            between_stores(plain, || {
                $barrier;
                true
            });
        }
    )*};
}

barriers! {
    probe_smp_mb = arch::smp_mb();
    probe_smp_rmb = arch::smp_rmb();
    probe_smp_wmb = arch::smp_wmb();
    probe_smp_mb__after_atomic = arch::smp_mb__after_atomic();
    wrong_smp_mb = arch::smp_wmb();
    wrong_smp_wmb = {};
}

/// The pair that is a full barrier for earlier accesses too.
#[no_mangle]
extern "C" fn probe_release_then_smp_mb__after_atomic(word: &AtomicU32, plain: *mut u8) {
    between_stores(plain, || {
        word.fetch_or(1, Ordering::Release);
        arch::smp_mb__after_atomic();
        true
    });
}

macro_rules! exchanges {
    ($($probe:ident, $pointer_probe:ident = $exchange:expr;)*) => {$(
        #[no_mangle]
        extern "C" fn $probe(word: &AtomicU32, old: u32, new: u32, plain: *mut u8) {
            between_stores(plain, || $exchange(word, old, new).is_ok());
        }

        #[no_mangle]
        extern "C" fn $pointer_probe(word: &AtomicPtr<u8>, old: *mut u8, new: *mut u8, plain: *mut u8) {
            between_stores(plain, || $exchange(word, old, new).is_ok());
        }
    )*};
}

exchanges! {
    probe_cmpxchg, probe_cmpxchg_ptr = arch::cmpxchg;
    probe_cmpxchg_acquire, probe_cmpxchg_acquire_ptr = arch::cmpxchg_acquire;
    probe_cmpxchg_release, probe_cmpxchg_release_ptr = arch::cmpxchg_release;
    probe_cmpxchg_relaxed, probe_cmpxchg_relaxed_ptr = arch::cmpxchg_relaxed;
}

/// Rust's strongest exchange, which is no full barrier where it is a load-linked loop.
#[cfg(not(any(target_arch = "x86_64", target_feature = "lse")))]
#[no_mangle]
extern "C" fn wrong_cmpxchg(word: &AtomicU32, old: u32, new: u32, plain: *mut u8) {
    between_stores(plain, || {
        word.compare_exchange(old, new, Ordering::SeqCst, Ordering::SeqCst).is_ok()
    });
}

#[no_mangle]
extern "C" fn probe_smp_load_acquire(word: &AtomicU32) -> u32 {
    arch::smp_load_acquire(word)
}

#[no_mangle]
extern "C" fn probe_smp_load_acquire_ptr(word: &AtomicPtr<u8>) -> *mut u8 {
    arch::smp_load_acquire(word)
}

#[no_mangle]
extern "C" fn probe_smp_store_release(word: &AtomicU32, value: u32) {
    arch::smp_store_release(word, value);
}

#[no_mangle]
extern "C" fn probe_smp_store_release_ptr(word: &AtomicPtr<u8>, value: *mut u8) {
    arch::smp_store_release(word, value);
}

/// Too strong on x86_64, and too weak elsewhere.
#[no_mangle]
extern "C" fn wrong_smp_store_release(word: &AtomicU32, value: u32) {
    let x86 = cfg!(target_arch = "x86_64");
    word.store(value, if x86 { Ordering::SeqCst } else { Ordering::Relaxed });
}

#[no_mangle]
extern "C" fn probe_cpu_relax() {
    arch::cpu_relax();
}

#[no_mangle]
extern "C" fn probe_prefetchw(address: *const u8) {
    arch::prefetchw(address);
}

#[no_mangle]
extern "C" fn probe_irqs_disabled() -> bool {
    irq::irqs_disabled()
}

/// The store must stay inside the masked section.
#[no_mangle]
extern "C" fn probe_local_irq_save(plain: &mut u8) {
    let _guard = irq::local_irq_save();
    *plain = 1;
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A `VmRefcnt` whose writers sleep on the kernel's wait queues.

use core::ffi::c_void;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::smp_mm::{VmRefcnt, Wait, WaitWord};

extern "C" {
    fn harness_wait(
        key: usize,
        unchanged: unsafe extern "C" fn(*const c_void) -> bool,
        word: *const c_void,
    );
    fn harness_wake(key: usize);
    fn harness_nap();
}

/// Waits with `wait_var_event` and `wake_up_var`.
enum VarQueue {}

/// # Safety
///
/// `word` points at a live `WaitWord`.
unsafe extern "C" fn unchanged(word: *const c_void) -> bool {
    // SAFETY: the caller's contract.
    unsafe { (*word.cast::<WaitWord<'_>>()).unchanged() }
}

impl Wait for VarQueue {
    fn wait(word: WaitWord<'_>) {
        // SAFETY: it passes `word` to `unchanged` only before it returns.
        unsafe { harness_wait(word.address(), unchanged, (&raw const word).cast()) };
    }

    fn wake(address: usize) {
        // SAFETY: it uses the address only as a key.
        unsafe { harness_wake(address) };
    }
}

static LOCK: VmRefcnt<VarQueue> = VmRefcnt::attached();
/// Odd during a write. The lock orders it, so it uses `Relaxed`.
static VERSION: AtomicU32 = AtomicU32::new(0);

/// Sleeps under a lock, and returns the version that must hold throughout.
fn dwell() -> u32 {
    let version = VERSION.load(Relaxed);
    // SAFETY: the callers are kernel threads that may sleep.
    unsafe { harness_nap() };
    assert_eq!(VERSION.load(Relaxed), version, "a writer got past the lock's holder");
    version
}

/// Returns whether the reader got in.
#[no_mangle]
extern "C" fn sample_read() -> bool {
    LOCK.try_read().map(|_reader| assert_eq!(dwell() & 1, 0, "a reader got past a writer")).is_ok()
}

#[no_mangle]
extern "C" fn sample_write() {
    let _writer = LOCK.write();
    VERSION.fetch_add(1, Relaxed);
    VERSION.store(dwell() + 1, Relaxed);
}

#[no_mangle]
extern "C" fn sample_writes() -> u32 {
    VERSION.load(Relaxed) / 2
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Linux's barrier on all the threads of a process.

use std::io;

use crate::arch::atomic::Ordering::Relaxed;

/// Not the seam's atomic, which cannot be a `static` under loom. It orders nothing: the kernel
/// keeps the registration.
static SUPPORT: portable_atomic::AtomicU8 = portable_atomic::AtomicU8::new(UNKNOWN);

const UNKNOWN: u8 = 0;
const REGISTERED: u8 = 1;
const MISSING: u8 = 2;

fn membarrier(command: libc::c_int) -> io::Result<()> {
    // SAFETY: the call takes three integers, and touches no memory of ours.
    match unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether the system has the barrier. The first call registers the process, and its children
/// inherit that.
pub(super) fn is_available() -> bool {
    if SUPPORT.load(Relaxed) == UNKNOWN {
        let registered = membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED).is_ok();
        let found = if registered { REGISTERED } else { MISSING };
        // Threads may race here, and the first answer stands.
        let _ = SUPPORT.compare_exchange(UNKNOWN, found, Relaxed, Relaxed);
    }
    SUPPORT.load(Relaxed) == REGISTERED
}

/// Runs the barrier, which must be [available](is_available).
pub(super) fn run() {
    while let Err(error) = membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
        // Readers rely on it by now, so there is no falling back.
        assert!(error.kind() == io::ErrorKind::OutOfMemory, "membarrier stopped working: {error}");
        std::thread::yield_now();
    }
}

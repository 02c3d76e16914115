// SPDX-License-Identifier: MIT OR Apache-2.0

//! Processes, and what the kernel measures of them.

use crate::linux::{CLOCK_MONOTONIC, RUSAGE_CHILDREN, RUSAGE_SELF, SIGBUS, SIGCHLD, SIGSEGV};
use crate::start::finish;
use crate::{syscall, Result, Sysno};

/// How a process has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// By itself, with this status.
    Exit(u8),
    /// By `SIGSEGV`.
    SegmentationFault,
    /// By `SIGBUS`.
    BusError,
    /// By another signal.
    Signal(u32),
}

/// A process that has not been waited for.
#[must_use]
pub struct Child(usize);

impl Child {
    /// Waits for its end.
    pub fn wait(self) -> Result<End> {
        let mut status = 0_u32;
        // SAFETY: the call writes only the status.
        unsafe { syscall!(Sysno::wait4, self.0, &raw mut status, 0, 0) }?;
        Ok(match status & 0x7f {
            0 => End::Exit((status >> 8) as u8),
            SIGSEGV => End::SegmentationFault,
            SIGBUS => End::BusError,
            signal => End::Signal(signal),
        })
    }

    /// Waits for its end, and panics unless that is a success.
    #[track_caller]
    pub fn join(self) -> Result {
        assert_eq!(self.wait()?, End::Exit(0), "a child has failed");
        Ok(())
    }
}

/// Starts a copy of this process, which does `work` and exits.
pub fn fork(work: impl FnOnce() -> Result) -> Result<Child> {
    // SAFETY: the child has its own copy of every object, and the programs take no locks.
    match unsafe { syscall!(Sysno::clone, SIGCHLD, 0, 0, 0, 0) }? {
        0 => finish(work()),
        child => Ok(Child(child)),
    }
}

/// Does in a child what may be fatal, and says how that ended.
pub fn in_child<T>(work: impl FnOnce() -> T) -> Result<End> {
    fork(|| {
        work();
        Ok(())
    })?
    .wait()
}

pub(crate) fn exit(status: u8) -> ! {
    loop {
        // SAFETY: nothing runs afterwards.
        let _ = unsafe { syscall!(Sysno::exit_group, status) };
    }
}

/// The time since some moment that is the same for all processes.
pub fn nanoseconds() -> Result<u64> {
    let mut time = [0_u64; 2];
    // SAFETY: the call writes a `timespec`, which is two words.
    unsafe { syscall!(Sysno::clock_gettime, CLOCK_MONOTONIC, time.as_mut_ptr()) }?;
    Ok(time[0] * 1_000_000_000 + time[1])
}

/// The page faults of this process, and of the children that it has waited for.
pub fn faults() -> Result<u64> {
    const MINOR: usize = 8;
    const MAJOR: usize = 9;
    let of = |whom: i32| {
        let mut usage = [0_u64; 18];
        // SAFETY: the call writes an `rusage`, which is 18 words.
        unsafe { syscall!(Sysno::getrusage, whom, usage.as_mut_ptr()) }
            .map(|_| usage[MINOR] + usage[MAJOR])
    };
    Ok(of(RUSAGE_SELF as i32)? + of(RUSAGE_CHILDREN)?)
}

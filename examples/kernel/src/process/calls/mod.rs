// SPDX-License-Identifier: MIT OR Apache-2.0

//! The system calls, by Linux's numbers. As there, an `int` argument is the low half of its register.

mod clock;
mod file;
mod memory;
mod task;

use super::family::Status;
use super::thread::{Stop, Thread};
use super::Space;
use core::ops::ControlFlow::{self, Break, Continue};
use linux_raw_sys::errno::ENOSYS;
use linux_raw_sys::general as linux;
use smp_mm::vm::{Error, FaultError};

/// Linux's number for an error.
#[derive(Clone, Copy, Debug)]
pub struct Errno(pub u32);

impl Errno {
    /// What a call that fails with it returns.
    pub fn result(self) -> usize {
        (self.0 as usize).wrapping_neg()
    }
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        Self(error.errno() as u32)
    }
}

impl From<FaultError> for Errno {
    fn from(error: FaultError) -> Self {
        Self(error.errno() as u32)
    }
}

type Result<T = usize> = core::result::Result<T, Errno>;

/// Serves the call that `thread` has trapped for. It breaks if that ends the thread's turn.
#[inline(never)]
pub fn serve(thread: &mut Thread) -> ControlFlow<Stop> {
    let (number, [a, b, c, d, e, f]) = thread.context.call();
    let (process, space) = (&*thread.process, &thread.process.space);
    let result = match number as u32 {
        linux::__NR_mmap => memory::mmap(process, a, b, c as u32, d as u32, e as u32, f as u64),
        linux::__NR_munmap => done(space.munmap(a, b)),
        linux::__NR_mprotect => memory::mprotect(space, a, b, c),
        linux::__NR_mremap => memory::mremap(space, a, b, c, d, e),
        linux::__NR_brk => Ok(space.brk(a)),
        linux::__NR_madvise => memory::madvise(space, a, b, c as u32),
        linux::__NR_mlock => done(space.mlock(a, b)),
        linux::__NR_munlock => done(space.munlock(a, b)),
        linux::__NR_msync => memory::msync(space, a, b, c as u32),
        linux::__NR_mincore => memory::mincore(space, a, b, c),

        linux::__NR_openat => file::open(process, b, c as u32),
        linux::__NR_unlinkat => file::unlink(space, b, c as u32),
        linux::__NR_memfd_create => file::memfd_create(process, a, b as u32),
        linux::__NR_close => process.descriptors.close(a as u32).map(|_| 0),
        linux::__NR_read => file::read(process, a as u32, b, c, None),
        linux::__NR_write => file::write(process, a as u32, b, c, None),
        linux::__NR_pread64 => file::read(process, a as u32, b, c, Some(d as u64)),
        linux::__NR_pwrite64 => file::write(process, a as u32, b, c, Some(d as u64)),
        linux::__NR_lseek => file::lseek(process, a as u32, b as i64, c as u32),
        linux::__NR_ftruncate => file::ftruncate(process, a as u32, b as u64),
        linux::__NR_fsync => file::fsync(process, a as u32),

        #[cfg(target_arch = "x86_64")]
        linux::__NR_clone => task::clone(thread, a as u32, b, [c, d], e),
        #[cfg(not(target_arch = "x86_64"))]
        linux::__NR_clone => task::clone(thread, a as u32, b, [c, e], d),
        #[cfg(target_arch = "x86_64")]
        linux::__NR_fork => task::clone(thread, linux::SIGCHLD, 0, [0, 0], 0),
        #[cfg(target_arch = "x86_64")]
        linux::__NR_arch_prctl => task::arch_prctl(thread, a as u32, b),
        linux::__NR_wait4 => finish(task::wait4(process, a as i32, b, c as u32, d))?,
        linux::__NR_futex => finish(task::futex(space, a, b as u32, c as u32, d))?,
        linux::__NR_exit => return Break(thread.exit(Status::exited(a as u8))),
        linux::__NR_exit_group => return Break(thread.exit_group(Status::exited(a as u8))),
        linux::__NR_sched_yield => {
            thread.context.set_result(0);
            return Break(Stop::Yield);
        }
        linux::__NR_set_tid_address => {
            thread.clear_on_exit = a;
            Ok(thread.id)
        }
        linux::__NR_getpid => Ok(process.life.id),
        linux::__NR_gettid => Ok(thread.id),
        linux::__NR_getrusage => task::getrusage(thread, a as i32, b),

        linux::__NR_clock_gettime => clock::clock_gettime(space, a as u32, b),
        linux::__NR_nanosleep => finish(clock::nanosleep(space, a))?,
        _ => Err(Errno(ENOSYS)),
    };
    thread.context.set_result(result.unwrap_or_else(Errno::result));
    Continue(())
}

/// The outcome of a call that may sleep.
type Blocking = Result<ControlFlow<Stop, usize>>;

fn finish(outcome: Blocking) -> ControlFlow<Stop, Result> {
    outcome.map_or_else(|error| Continue(Err(error)), |flow| flow.map_continue(Ok))
}

/// The result of a call that returns 0.
fn done(result: core::result::Result<(), impl Into<Errno>>) -> Result {
    result.map(|()| 0).map_err(Into::into)
}

/// Reads `N` bytes of the program's.
fn bytes_at<const N: usize>(space: &Space, address: usize) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    space.copy_from(address, &mut bytes)?;
    Ok(bytes)
}

/// Writes a structure of 64-bit fields.
fn put_words<const N: usize>(space: &Space, address: usize, words: [u64; N]) -> Result {
    done(space.copy_to(address, words.map(u64::to_le_bytes).as_flattened()))
}

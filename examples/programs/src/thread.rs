// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads, and waiting on a word.

use core::arch::asm;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU32, Ordering::Acquire};

use crate::linux::{
    CLONE_CHILD_CLEARTID, CLONE_FILES, CLONE_FS, CLONE_SIGHAND, CLONE_SYSVSEM, CLONE_THREAD,
    CLONE_VM, FUTEX_WAIT, FUTEX_WAKE,
};
use crate::start::finish;
use crate::{syscall, Errno, Result, Sysno};

const FLAGS: usize = (CLONE_VM
    | CLONE_FS
    | CLONE_FILES
    | CLONE_SIGHAND
    | CLONE_THREAD
    | CLONE_SYSVSEM
    | CLONE_CHILD_CLEARTID) as usize;

#[repr(align(16))]
struct Stack(MaybeUninit<[u8; 32 << 10]>);

struct Thread<'a> {
    work: &'a (dyn Fn(usize) -> Result + Sync),
    number: usize,
    /// The kernel clears it when the thread has ended.
    running: AtomicU32,
}

/// Does `work` with each number below `count`: with 0 in this thread, and with the others in new
/// ones. An error in one of those ends the process.
pub fn in_threads(count: usize, work: &(dyn Fn(usize) -> Result + Sync)) -> Result {
    if count <= 1 {
        return work(0);
    }
    let mut stack = Stack(MaybeUninit::uninit());
    let thread = Thread { work, number: count - 1, running: AtomicU32::new(1) };
    // SAFETY: both stay until the thread has ended, and a panic here ends the process.
    Errno::from_ret(unsafe { clone(stack.0.as_mut_ptr().wrapping_add(1).cast(), &thread) })?;
    let outcome = in_threads(count - 1, work);
    wait_while(&thread.running, 1);
    outcome
}

/// Sleeps for as long as `word` has `value`.
pub fn wait_while(word: &AtomicU32, value: u32) {
    // Acquire: pairs with the release of whoever changes the word.
    while word.load(Acquire) == value {
        // SAFETY: the call only reads the word. It fails if that has changed.
        let _ = unsafe { syscall!(Sysno::futex, word.as_ptr(), FUTEX_WAIT, value, 0) };
    }
}

/// Wakes those who wait on `word`, in any process.
pub fn wake_all(word: &AtomicU32) -> Result {
    // SAFETY: the call writes nothing.
    unsafe { syscall!(Sysno::futex, word.as_ptr(), FUTEX_WAKE, i32::MAX) }.map(drop)
}

extern "C" fn run(thread: &Thread<'_>) -> ! {
    if let Err(error) = (thread.work)(thread.number) {
        finish(Err(error));
    }
    loop {
        // SAFETY: the thread runs nothing afterwards.
        let _ = unsafe { syscall!(Sysno::exit, 0) };
    }
}

/// Starts `thread`, and returns what the system call does.
///
/// # Safety
///
/// `top` ends an aligned stack. Both stay until the thread has ended.
unsafe fn clone(top: *mut u8, thread: &Thread<'_>) -> usize {
    let (number, running) = (Sysno::clone as usize, thread.running.as_ptr());
    let result;
    // SAFETY: the caller's contract. The new thread never leaves the block.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "syscall", "test rax, rax", "jnz 2f", "mov rdi, r9", "call {run}", "2:",
            run = sym run, inlateout("rax") number => result, in("rdi") FLAGS, in("rsi") top,
            in("r10") running, in("r9") thread, lateout("rcx") _, lateout("r11") _,
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "svc 0", "cbnz x0, 2f", "mov x0, x5", "bl {run}", "2:",
            run = sym run, in("x8") number, inlateout("x0") FLAGS => result, in("x1") top,
            in("x4") running, in("x5") thread,
        );
        #[cfg(target_arch = "riscv64")]
        asm!(
            "ecall", "bnez a0, 2f", "mv a0, a5", "call {run}", "2:",
            run = sym run, in("a7") number, inlateout("a0") FLAGS => result, in("a1") top,
            in("a4") running, in("a5") thread,
        );
    }
    result
}

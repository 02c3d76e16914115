// SPDX-License-Identifier: MIT OR Apache-2.0

//! User mode, on the 64-bit machines.
//!
//! The kernel calls [`Context::run`], which returns at the program's next trap. So a thread needs no
//! kernel stack of its own. Registers and system calls follow Linux's conventions.

#[cfg(target_arch = "riscv64")]
pub use super::arch::initrd::program;
pub use super::arch::user::ELF_MACHINE;
pub use super::console::print_bytes;
#[cfg(not(target_arch = "riscv64"))]
pub use super::firmware::program;
pub use super::heap::size as memory;

use super::arch::{self, user as this};
use crate::faults::Access;
use crate::space::USER;
use core::array;

/// Why a program has stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    /// It made a [system call](Context::call).
    Call,
    /// The page table does not allow an access to this address.
    Fault(usize, Access),
    /// An interrupt came, and has been handled.
    Interrupt,
    /// An instruction cannot be carried out.
    Exception(Exception),
}

/// What is wrong with an instruction. Its number is that of the signal that Linux sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exception {
    /// It is not one that the program can use.
    Illegal = 4,
    /// It is a breakpoint.
    Breakpoint = 5,
    /// Its address is misaligned, or the memory has failed.
    Bus = 7,
    /// It divides by zero, or raises a floating-point exception.
    Arithmetic = 8,
    /// It breaks a rule of protection other than the page table's.
    Protection = 11,
}

/// The registers of a thread.
#[derive(Clone, Debug)]
#[repr(C, align(16))]
pub struct Context(pub(super) [usize; this::WORDS]);

impl Context {
    /// A thread that starts at `pc`.
    ///
    /// # Panics
    ///
    /// If `pc` is not in [`USER`].
    pub fn new(pc: usize, stack: usize) -> Self {
        assert!(USER.contains(&pc), "{pc:#x} is not a program's address");
        let mut words = this::initial();
        (words[this::PC], words[this::STACK]) = (pc, stack);
        Self(words)
    }

    /// Loads the registers that the kernel does not use, which then stay in the CPU across traps:
    /// those for floating point, and the thread pointer.
    pub fn resume(&self) {
        this::resume(self);
    }

    /// Saves what [`resume`](Self::resume) has loaded, before a copy is made or another thread runs.
    pub fn suspend(&mut self) {
        this::suspend(self);
    }

    /// Runs the thread in this CPU's page table until it traps. Interrupts are then enabled.
    #[inline(always)]
    pub fn run(&mut self) -> Trap {
        arch::disable_interrupts();
        let trap = this::run(self);
        arch::enable_interrupts();
        trap
    }

    /// The number and the arguments of a [`Trap::Call`].
    #[inline]
    pub fn call(&self) -> (usize, [usize; 6]) {
        (self.0[this::NUMBER], array::from_fn(|index| self.0[this::ARGUMENTS[index]]))
    }

    /// Sets what the call returns.
    #[inline]
    pub fn set_result(&mut self, result: usize) {
        self.0[this::RESULT] = result;
    }

    /// Instead of a result: makes the thread call again.
    pub fn repeat_call(&mut self) {
        self.0[this::PC] -= this::CALL_BYTES;
    }

    /// Sets the stack pointer.
    pub fn set_stack(&mut self, stack: usize) {
        self.0[this::STACK] = stack;
    }

    /// Sets the thread pointer of a suspended thread.
    ///
    /// # Panics
    ///
    /// If it is above [`USER`].
    pub fn set_thread_pointer(&mut self, pointer: usize) {
        assert!(pointer <= USER.end, "{pointer:#x} is above a program's addresses");
        self.0[this::THREAD_POINTER] = pointer;
    }
}

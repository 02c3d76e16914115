// SPDX-License-Identifier: MIT OR Apache-2.0

//! A thread, and its turn on a CPU.

use super::calls::{self, Errno};
use super::family::{self, Status};
use super::scheduler::{self, Event, Seat, Sleep};
use super::{Process, Space};
use crate::mm;
use board::user::{Context, Trap};
use core::mem;
use core::ops::ControlFlow::{self, Break, Continue};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use linux_raw_sys::errno::ENOMEM;
use smp_mm::vm::Access;
use triomphe::{Arc, UniqueArc};

/// One flow of control in a process.
pub struct Thread {
    pub context: Context,
    pub id: usize,
    pub process: Arc<Process>,
    /// The address of a futex that is cleared and woken when the thread exits, or 0.
    pub clear_on_exit: usize,
    /// Its page faults that the process has yet to count.
    faults: usize,
    _seat: Seat,
}

/// Owns a thread. Unlike a `Box`, it can fail to be allocated.
pub type Owned = UniqueArc<Thread>;

/// Why a turn ends.
pub enum Stop {
    Yield,
    Sleep(Sleep),
    Exit,
}

impl Thread {
    /// The first thread of a new process.
    pub fn first_of(process: Process, context: Context) -> Result<Owned, Errno> {
        let id = process.life.id;
        Self::make(Arc::try_new(process).map_err(|_| Errno(ENOMEM))?, id, context)
    }

    /// Another thread of this one's process.
    pub fn sibling(&self, context: Context) -> Result<Owned, Errno> {
        Self::make(self.process.clone(), family::new_id()?, context)
    }

    fn make(process: Arc<Process>, id: usize, context: Context) -> Result<Owned, Errno> {
        let thread =
            Self { context, id, process, clear_on_exit: 0, faults: 0, _seat: Seat::take()? };
        Owned::try_new(thread).map_err(|_| Errno(ENOMEM))
    }

    /// Runs the thread on this CPU, whose timer sets `ticked`.
    pub fn take_turn(&mut self, ticked: &AtomicBool) -> Stop {
        let process = self.process.clone();
        if process.life.is_killed() {
            return Stop::Exit;
        }
        self.context.resume();
        let stop = mm::run_in(&process.space, || loop {
            if let Break(stop) = self.step(&process.space, ticked) {
                break stop;
            }
        });
        self.context.suspend();
        self.count_faults();
        stop
    }

    /// Runs the program up to its next trap, and handles that.
    #[inline]
    fn step(&mut self, space: &Space, ticked: &AtomicBool) -> ControlFlow<Stop> {
        match self.context.run() {
            Trap::Fault(address, access) => {
                self.faults += 1;
                let access = match access {
                    board::mmu::Access::Read => Access::Read,
                    board::mmu::Access::Write => Access::Write,
                    board::mmu::Access::Execute => Access::Execute,
                };
                if let Err(error) = space.fault(address, access) {
                    return Break(self.exit_group(Status::killed(error.signal() as u8)));
                }
            }
            Trap::Call => calls::serve(self)?,
            Trap::Exception(kind) => return Break(self.exit_group(Status::killed(kind as u8))),
            Trap::Interrupt => {}
        }
        if ticked.load(Relaxed) {
            ticked.store(false, Relaxed);
            if self.process.life.is_killed() || scheduler::is_wanted() {
                return Break(Stop::Yield);
            }
        }
        Continue(())
    }

    /// Adds the thread's faults to those of its process.
    pub fn count_faults(&mut self) {
        self.process.life.faults.fetch_add(mem::take(&mut self.faults), Relaxed);
    }

    /// Ends this thread.
    pub fn exit(&self, status: Status) -> Stop {
        let (space, address) = (&self.process.space, self.clear_on_exit);
        self.process.life.propose(status);
        if space.copy_to(address, &[0; 4]).is_ok() {
            space.futex_key(address).map(|key| scheduler::wake(Event::Futex(key), 1)).ok();
        }
        Stop::Exit
    }

    /// Ends every thread of the process. Those on other CPUs notice at their next tick.
    #[cold]
    pub fn exit_group(&self, status: Status) -> Stop {
        self.process.life.kill(status);
        scheduler::wake_killed();
        Stop::Exit
    }
}

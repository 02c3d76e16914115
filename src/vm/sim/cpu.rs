// SPDX-License-Identifier: MIT OR Apache-2.0

//! A CPU that runs a program.

#![forbid(unsafe_code)]

use core::cell::Cell;
use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use std::thread_local;

use super::memory::Held;
use super::mmu::Mmu;
use super::Sim;
use crate::vm::format::{Entry, Format};
use crate::vm::{Access, Entered, Error, FaultError, Space, Vm, PAGE_SIZE};

thread_local! {
    /// The machine and the CPU whose fault this thread is handling.
    static FAULTING: Cell<Option<(*const Mmu, usize)>> = const { Cell::new(None) };
}

pub(super) fn faulting(mmu: &Mmu) -> Option<usize> {
    FAULTING.get().filter(|&(machine, _)| core::ptr::eq(machine, mmu)).map(|(_, cpu)| cpu)
}

/// A CPU in user mode, in one space. Dropping it leaves the space. A thread may drive several.
///
/// An access goes through the TLB and the tables, and calls [`Space::fault`] until it completes or
/// that fails. One that spans pages is made a page at a time, and only an aligned word is atomic.
/// It panics if it reaches a frame that the machine does not have.
pub struct Cpu<F: Format> {
    sim: &'static Sim<F>,
    number: usize,
    space: Space<Sim<F>>,
    _entered: Entered<Sim<F>>,
}

impl<F: Format> Cpu<F> {
    /// Runs `space`, which is one of `vm`'s, on the CPU `number`.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if there is no such CPU, and [`Error::Busy`] if it is in a space.
    pub fn enter(
        vm: &'static Vm<Sim<F>>,
        space: &Space<Sim<F>>,
        number: usize,
    ) -> Result<Self, Error> {
        let sim = vm.machine();
        if number >= sim.mmu.cpus() {
            return Err(Error::Invalid);
        }
        let entered = space.enter(number)?;
        if !sim.mmu.load_root(number, entered.root()) {
            return Err(Error::Busy);
        }
        Ok(Self { sim, number, space: space.clone(), _entered: entered })
    }

    /// Loads the bytes at `address`.
    pub fn load(&mut self, address: usize, to: &mut [u8]) -> Result<(), FaultError> {
        self.access(address, to.len(), Access::Read, &mut |frame, at, part| {
            frame.read(at, &mut to[part])
        })
    }

    /// Stores bytes at `address`.
    pub fn store(&mut self, address: usize, from: &[u8]) -> Result<(), FaultError> {
        self.access(address, from.len(), Access::Write, &mut |frame, at, part| {
            frame.write(at, &from[part])
        })
    }

    /// Fetches the instructions at `address`, through a cache that only
    /// [`sync_code`](crate::vm::Machine::sync_code) brings up to date.
    pub fn fetch(&mut self, address: usize, to: &mut [u8]) -> Result<(), FaultError> {
        self.access(address, to.len(), Access::Execute, &mut |frame, at, part| {
            frame.fetch(at, &mut to[part])
        })
    }

    /// What the tables hold for `address`. It ignores the TLB, and changes nothing.
    pub fn entry(&self, address: usize) -> Entry {
        self.sim.mmu.entry::<F>(self.number, address)
    }

    /// Calls `make` with each frame, the offset in it, and which of the `len` bytes lie there.
    fn access(
        &mut self,
        start: usize,
        len: usize,
        access: Access,
        make: &mut dyn FnMut(&Held, usize, Range<usize>),
    ) -> Result<(), FaultError> {
        let (mmu, mut done) = (&self.sim.mmu, 0);
        while done < len {
            let address = start.wrapping_add(done);
            let at = address % PAGE_SIZE;
            let end = len.min(done + PAGE_SIZE - at);
            while mmu
                .access::<F>(self.number, address, access, &mut |frame| make(frame, at, done..end))
                .is_none()
            {
                self.sim.faults.fetch_add(1, Relaxed);
                let outer = FAULTING.replace(Some((mmu, self.number)));
                let outcome = self.space.fault(address, access);
                FAULTING.set(outer);
                outcome?;
            }
            done = end;
        }
        Ok(())
    }
}

impl<F: Format> Drop for Cpu<F> {
    fn drop(&mut self) {
        self.sim.mmu.unload_root(self.number);
    }
}

impl<F: Format> fmt::Debug for Cpu<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cpu").field("number", &self.number).finish_non_exhaustive()
    }
}

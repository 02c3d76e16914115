// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page faults: finding the VMA and the leaf. A fault holds its VMA throughout.

#![forbid(unsafe_code)]

use super::area::Area;
use super::resolve::Fault;
use super::{page_of, Access, Space};
use crate::address_space::{self, VmaGuard};
use crate::vm::table::Leaf;
use crate::vm::{Abort, FaultError, Machine};

impl<M: Machine> Space<M> {
    /// Handles a page fault of this CPU's. After `Ok`, the program tries its access again.
    ///
    /// It waits for no change to another mapping. It may reclaim, and sleep for I/O.
    ///
    /// It judges the access as the program's. For one of the kernel's that SUM, SMAP or PAN forbids,
    /// it would return `Ok` each time, so rule that out first.
    ///
    /// # Errors
    ///
    /// Why the access cannot be made. [`FaultError::signal`] says what Linux would send.
    #[inline]
    #[doc(alias = "handle_mm_fault")]
    pub fn fault(&self, address: usize, access: Access) -> Result<(), FaultError> {
        self.handle(page_of(address), access, None)
    }

    /// As [`fault`](Self::fault), but it asks `abort` before it sleeps for I/O, for memory or for a
    /// change to the map.
    ///
    /// # Errors
    ///
    /// Also [`FaultError::Aborted`] if that returns `true`.
    pub fn fault_abortable(
        &self,
        address: usize,
        access: Access,
        abort: &dyn Fn() -> bool,
    ) -> Result<(), FaultError> {
        self.handle(page_of(address), access, Some(abort))
    }

    /// Most faults lack nothing. Inlined, their one look loses all the code for what a fault keeps.
    #[inline(always)]
    fn handle(&self, address: usize, access: Access, abort: Abort<'_>) -> Result<(), FaultError> {
        let vma = self.lock_vma(address, access, abort)?;
        let table = self.0.tables.leaf_for(address, abort).map_err(FaultError::of)?;
        let new = || Fault::new(self.vm(), &vma, vma.range(), address, access, abort);
        let was_mapped = match new().look_once(table) {
            Some(was_mapped) => was_mapped,
            None => new().resolve(table, |_| ())?.1,
        };
        if was_mapped {
            self.vm().machine.flush_local(address);
        }
        Ok(())
    }

    /// Holds the VMA that allows `access` to the page at `address`, growing a stack if need be.
    #[inline(always)]
    pub(super) fn lock_vma(
        &self,
        address: usize,
        access: Access,
        abort: Abort<'_>,
    ) -> Result<VmaGuard<'_, Area<M>, M::Platform>, FaultError> {
        let map = &self.0.map;
        while self.0.user.contains(&address) {
            let found = match abort {
                None => map.fault(address),
                Some(abort) => map.fault_abortable(address, abort),
            };
            match found {
                Ok(vma) if vma.mode.allows(access) => return Ok(vma),
                Ok(_) => return Err(FaultError::Denied),
                Err(error) => self.mend(error, address, abort)?,
            }
        }
        Err(FaultError::Unmapped)
    }

    /// Succeeds if the lookup of `address` has failed only because a stack had yet to grow.
    #[cold]
    fn mend(
        &self,
        error: address_space::Error,
        address: usize,
        abort: Abort<'_>,
    ) -> Result<(), FaultError> {
        let map = &self.0.map;
        let failed = |error| match error {
            address_space::Error::Aborted => FaultError::Aborted,
            _ => FaultError::OutOfMemory,
        };
        if error != address_space::Error::Unmapped {
            return Err(failed(error));
        }
        let vmas = abort.map_or_else(|| Ok(map.write()), |it| map.write_abortable(it));
        self.grow_stack(&mut vmas.map_err(failed)?, address)
            .then_some(())
            .ok_or(FaultError::Unmapped)
    }

    /// Faults in the page at `address`, and runs `with` while its entry allows `access`. With `own`,
    /// the page of a private mapping is exclusive.
    pub(super) fn with_entry<R>(
        &self,
        address: usize,
        access: Access,
        own: bool,
        with: impl FnOnce(&Leaf<M>) -> R,
    ) -> Result<R, FaultError> {
        let vma = self.lock_vma(address, access, None)?;
        let mut fault = Fault::new(self.vm(), &vma, vma.range(), address, access, None);
        fault.own |= own && !vma.mode.shared;
        let table = self.0.tables.leaf_for(address, None).map_err(FaultError::of)?;
        Ok(fault.resolve(table, with)?.0)
    }
}

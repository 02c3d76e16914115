// SPDX-License-Identifier: MIT OR Apache-2.0

//! Frames of the kernel's choosing.

use core::ops::Range;

use super::area::{Area, Mode, Source};
use super::{overlap, Device, Protection, Space};
use crate::vm::error::Lower;
use crate::vm::format::Format;
use crate::vm::table::{Leaf, Tables};
use crate::vm::{Error, Machine, PAGE_SIZE};

impl<M: Machine> Space<M> {
    /// Maps `frames` at the free `address`, at once. Forks share them, and they are never reclaimed.
    ///
    /// The kernel's own must be outside the program's addresses, where no call of the program's
    /// reaches them. Others must be inside, and `mprotect` cannot add writing or executing.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`], [`Error::Exists`] or [`Error::OutOfMemory`].
    ///
    /// # Safety
    ///
    /// The frames may be used so for as long as this space or a fork of it lives.
    #[doc(alias = "remap_pfn_range")]
    pub unsafe fn map_frames(
        &self,
        address: usize,
        frames: Range<usize>,
        protection: Protection,
        device: Device,
    ) -> Result<(), Error> {
        let end = frames.len().checked_mul(PAGE_SIZE).and_then(|len| address.checked_add(len));
        let (range, tables) = (address..end.ok_or(Error::Invalid)?, &self.0.tables);
        let inside = if device.is_for_user() { range.len() } else { 0 };
        if !Tables::<M>::admits(tables.kernel(), &range)
            || overlap(&range, &self.0.user).len() != inside
            || frames.end as u64 > 1 << M::Format::FRAME_BITS
        {
            return Err(Error::Invalid);
        }
        let mut vmas = self.0.map.write();
        if vmas.overlapping(range.clone()).next().is_some() {
            return Err(Error::Exists);
        }
        let mode = Mode { shared: true, ..Mode::private(protection) };
        let shift = frames.start.wrapping_sub(address / PAGE_SIZE);
        let area = Area { mode, source: Source::Frames { shift, device, most: protection } };
        let mapped = tables.make_leaves(range.clone());
        if let Err(error) =
            mapped.and_then(|()| vmas.map(address, range.len(), area).map_err(Lower::raise))
        {
            self.prune(&vmas, range);
            return Err(error);
        }
        tables.change(range, |leaf: &mut Leaf<M>, part| {
            for address in part.step_by(PAGE_SIZE) {
                leaf.map_borrowed(
                    address,
                    shift.wrapping_add(address / PAGE_SIZE),
                    device.flags(mode),
                );
            }
        });
        Ok(())
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The kernel's use of a program's memory. A copy runs under the entry's lock, which keeps the page.

#![forbid(unsafe_code)]

use core::fmt;

use super::area::Source;
use super::{page_of, Access, Space};
use crate::vm::format::Flags;
use crate::vm::frame::{Frame, Handle};
use crate::vm::table::{Pte, BORROWED};
use crate::vm::{Error, FaultError, File, Machine, PAGE_SIZE};

/// A page that keeps its frame, and stays the program's, for a device to use.
///
/// It may be dropped in an interrupt. Dropping a pin for writing makes the page dirty.
#[must_use = "the pin ends when this is dropped"]
pub struct Pinned<M: Machine> {
    page: Handle<M>,
    frame: Frame<M>,
    write: bool,
}

/// Names a word for futexes: keys are equal exactly if they are for the same word, for as long as
/// that stays mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FutexKey {
    object: usize,
    page: usize,
    byte: usize,
}

impl<M: Machine> Space<M> {
    /// Runs `copy` on the frame at `address`, with the place in it and how many of `len` bytes are
    /// there, and returns that many.
    fn with_bytes(
        &self,
        address: usize,
        len: usize,
        access: Access,
        copy: impl FnOnce(Frame<M>, usize, usize),
    ) -> Result<usize, FaultError> {
        let (vm, page, at) = (self.vm(), page_of(address), address % PAGE_SIZE);
        let len = len.min(PAGE_SIZE - at);
        self.with_entry(page, access, false, |leaf| match leaf.get(page) {
            Pte::Page(frame, flags) if !flags.contains(BORROWED) || frame == vm.zero_frame() => {
                copy(vm.frame(frame), at, len);
                if access == Access::Write && flags.contains(Flags::EXECUTE) {
                    vm.machine.sync_code(frame);
                }
                Ok(len)
            }
            _ => Err(FaultError::Denied),
        })?
    }

    /// Fills `to` from the program's memory, faulting as a load would. The program may be storing
    /// there meanwhile, and the CPU need not be in this space.
    ///
    /// # Errors
    ///
    /// As [`fault`](Self::fault), once the pages before that one are copied. A device's frames are
    /// [`FaultError::Denied`].
    #[doc(alias = "copy_from_user")]
    pub fn copy_from(&self, address: usize, to: &mut [u8]) -> Result<(), FaultError> {
        let mut done = 0;
        while done < to.len() {
            done += self.with_bytes(
                address + done,
                to.len() - done,
                Access::Read,
                |frame, at, len| {
                    frame.read(at, &mut to[done..][..len]);
                },
            )?;
        }
        Ok(())
    }

    /// Copies `from` into the program's memory, faulting as a store would.
    ///
    /// # Errors
    ///
    /// As [`copy_from`](Self::copy_from).
    #[doc(alias = "copy_to_user")]
    pub fn copy_to(&self, address: usize, from: &[u8]) -> Result<(), FaultError> {
        let mut done = 0;
        while done < from.len() {
            done += self.with_bytes(
                address + done,
                from.len() - done,
                Access::Write,
                |frame, at, len| {
                    frame.write(at, &from[done..][..len]);
                },
            )?;
        }
        Ok(())
    }

    fn check_buffer(&self, address: usize, len: usize) -> Result<(), Error> {
        let end = address.checked_add(len).filter(|&end| end <= self.0.user.end);
        end.map(drop).ok_or(Error::BadAddress)
    }

    /// [`File::read`] into the `len` bytes at `address`, which may map that same file.
    ///
    /// # Errors
    ///
    /// Also [`Error::BadAddress`].
    pub fn read_file(
        &self,
        file: &File<M>,
        offset: u64,
        address: usize,
        len: usize,
    ) -> Result<usize, Error> {
        i64::try_from(offset).map_err(|_| Error::Invalid)?;
        self.check_buffer(address, len)?;
        file.read_with(offset, len, |from, from_at, done, most| {
            let copy = |to: Frame<M>, at, len| to.copy(at, from, from_at, len);
            Ok(self.with_bytes(address + done, most, Access::Write, copy)?)
        })
    }

    /// [`File::write`] from the `len` bytes at `address`, which may map that same file.
    ///
    /// # Errors
    ///
    /// Also [`Error::BadAddress`].
    pub fn write_file(
        &self,
        file: &File<M>,
        offset: u64,
        address: usize,
        len: usize,
    ) -> Result<usize, Error> {
        file.write_with(offset, 0, |_, _, _, _| Ok(0))?;
        self.check_buffer(address, len)?;
        file.write_with(offset, len, |to, to_at, done, most| {
            let copy = |from, at, len| to.copy(to_at, from, at, len);
            Ok(self.with_bytes(address + done, most, Access::Read, copy)?)
        })
    }

    /// Pins the page at `address` for `access`. In a private mapping it first becomes the program's
    /// own, so no fork or store parts the two.
    ///
    /// # Errors
    ///
    /// As [`copy_from`](Self::copy_from); [`FaultError::OutOfMemory`] at 131,071 pins of one page.
    #[doc(alias = "pin_user_pages")]
    pub fn pin(&self, address: usize, access: Access) -> Result<Pinned<M>, FaultError> {
        self.with_entry(page_of(address), access, true, |leaf| {
            let mapped = leaf.page(page_of(address)).ok_or(FaultError::Denied)?;
            let frame = mapped.frame;
            let page = mapped.try_clone().ok().filter(|_| !frame.is_anonymous() || frame.pin());
            Ok(Pinned {
                page: page.ok_or(FaultError::OutOfMemory)?,
                frame,
                write: access == Access::Write,
            })
        })?
    }

    /// The key of the word at `address`. Shared mappings of one word have one key, in any space.
    ///
    /// # Errors
    ///
    /// [`FaultError::Unmapped`], or [`FaultError::Denied`] if it cannot be read.
    pub fn futex_key(&self, address: usize) -> Result<FutexKey, FaultError> {
        let vma = self.lock_vma(page_of(address), Access::Read, None)?;
        let (object, page) = match &vma.source {
            Source::File(view) if vma.mode.shared => {
                (view.file.inode().address(), view.index_of(address))
            }
            Source::Frames { shift, .. } => (0, shift.wrapping_add(address / PAGE_SIZE)),
            _ => (self.0.address(), address / PAGE_SIZE),
        };
        Ok(FutexKey { object, page, byte: address % PAGE_SIZE })
    }
}

impl<M: Machine> Pinned<M> {
    /// The frame's number.
    pub fn frame(&self) -> usize {
        self.frame.number()
    }

    /// Copies `from` into the page, `at` bytes in.
    ///
    /// # Panics
    ///
    /// If that passes the end of the page, or the pin is not for writing.
    pub fn copy_in(&self, at: usize, from: &[u8]) {
        assert!(self.write, "Pinned misuse: the pin is not for writing");
        self.frame.write(at, from);
    }

    /// Fills `to` from the page, `at` bytes in.
    ///
    /// # Panics
    ///
    /// If that passes the end of the page.
    pub fn copy_out(&self, at: usize, to: &mut [u8]) {
        self.frame.read(at, to);
    }
}

impl<M: Machine> Drop for Pinned<M> {
    fn drop(&mut self) {
        if self.write {
            self.page.mark_dirty();
        }
        if self.frame.is_anonymous() {
            self.frame.unpin();
        }
    }
}

impl<M: Machine> fmt::Debug for Pinned<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pinned").field("frame", &self.frame()).field("write", &self.write).finish()
    }
}

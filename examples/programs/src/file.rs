// SPDX-License-Identifier: MIT OR Apache-2.0

//! Files.

use core::ffi::CStr;

use crate::linux::{AT_FDCWD, O_CREAT, O_EXCL, O_RDONLY, O_RDWR};
use crate::{syscall, Region, Result, Sysno};

/// An open file.
pub struct File(pub(crate) usize);

impl File {
    /// A new file of `len` zeros in memory.
    pub fn in_memory(len: usize) -> Result<Self> {
        // SAFETY: the call only reads the name.
        let file = Self(unsafe { syscall!(Sysno::memfd_create, c"memory".as_ptr(), 0) }?);
        file.truncate(len).map(|()| file)
    }

    /// A new file of `len` zeros on the disk, open for both reading and writing, and for reading only.
    ///
    /// It is made in the working directory, and leaves no name there.
    pub fn on_disk(len: usize) -> Result<(Self, Self)> {
        // SAFETY: the call touches no memory.
        let process = unsafe { syscall!(Sysno::getpid) }?;
        let mut name = *b"smp-mm-00000000\0";
        for (place, digit) in name[7..15].iter_mut().enumerate() {
            *digit += (process >> (3 * place)) as u8 & 7;
        }
        let name = CStr::from_bytes_with_nul(&name).expect("it ends with a zero").as_ptr();
        // SAFETY: the call only reads the name.
        let open =
            |flags: u32| unsafe { syscall!(Sysno::openat, AT_FDCWD, name, flags, 0o600) }.map(Self);
        let (file, read_only) = (open(O_RDWR | O_CREAT | O_EXCL)?, open(O_RDONLY));
        // SAFETY: as above.
        unsafe { syscall!(Sysno::unlinkat, AT_FDCWD, name, 0) }?;
        file.truncate(len)?;
        Ok((file, read_only?))
    }

    /// Makes it `len` bytes long.
    pub fn truncate(&self, len: usize) -> Result {
        // SAFETY: the call touches no object.
        unsafe { syscall!(Sysno::ftruncate, self.0, len) }.map(drop)
    }

    /// Reads from `offset` into `bytes`, and says how many it has read.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) -> Result<usize> {
        // SAFETY: the call writes only the bytes.
        unsafe { syscall!(Sysno::pread64, self.0, bytes.as_mut_ptr(), bytes.len(), offset) }
    }

    /// Writes `bytes` at `offset`, and says how many it has written.
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Result<usize> {
        // SAFETY: the call only reads the bytes.
        unsafe { syscall!(Sysno::pwrite64, self.0, bytes.as_ptr(), bytes.len(), offset) }
    }

    /// As [`read`](Self::read), into the whole of `region`.
    pub fn read_into(&self, offset: usize, region: Region) -> Result<usize> {
        // SAFETY: no object is in a region.
        unsafe { syscall!(Sysno::pread64, self.0, region.start(), region.bytes(), offset) }
    }

    /// As [`write`](Self::write), from the whole of `region`.
    pub fn write_from(&self, offset: usize, region: Region) -> Result<usize> {
        // SAFETY: the call only reads the region.
        unsafe { syscall!(Sysno::pwrite64, self.0, region.start(), region.bytes(), offset) }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall!(Sysno::close, self.0) };
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Each call as Linux's own, with no C library in between.

use crate::call::{address, fill, Call, Move, Outcome, Place, Source, MAX_IO, PAGE};
use libc::*;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{compiler_fence, Ordering};
use std::{ptr, slice};

/// A process's window and files.
pub struct Host {
    pub base: usize,
    /// Each opened for reading, and for both.
    pub files: Vec<[File; 2]>,
    /// The other end of a copy to or from the program's memory.
    pub scratch: File,
}

pub fn errno() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap_or(0)
}

/// # Safety
///
/// The call harms no memory that Rust uses.
unsafe fn system<const N: usize>(number: c_long, arguments: [usize; N]) -> Result<usize, i32> {
    let [a, b, c, d, e, f] =
        std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    // SAFETY: the caller's promise.
    usize::try_from(unsafe { syscall(number, a, b, c, d, e, f) }).map_err(|_| errno())
}

impl Host {
    fn descriptor(&self, file: usize, writable: bool) -> usize {
        self.files[file][usize::from(writable)].as_raw_fd() as usize
    }

    /// Marks the page at `at` as locked, whatever its protection.
    pub fn lock(&self, at: usize) {
        // SAFETY: locking changes no byte.
        _ = unsafe { system(SYS_mlock2, [self.base + at, PAGE, MLOCK_ONFAULT as usize]) };
    }

    /// Makes `call`. A load or a store keeps `outcome` up to date, since a signal may end it.
    ///
    /// # Safety
    ///
    /// The layout has admitted the call, Rust keeps nothing in the window, and `outcome` is valid.
    pub unsafe fn make(&self, call: Call, outcome: *mut Outcome) {
        let address = |at| address(self.base, at);
        let mut space = [0; MAX_IO];
        let buffer = space.as_mut_ptr().expose_provenance();
        let scratch = self.scratch.as_raw_fd() as usize;
        let mut seen = Outcome::default();
        // SAFETY: an admitted call changes only the window, the files and `space`, which is long enough.
        unsafe {
            let move_to = |from, len, to| {
                system(SYS_mremap, [from, len, len, (MREMAP_MAYMOVE | MREMAP_FIXED) as usize, to])
            };
            let result = match call {
                Call::Mmap { at, len, protection, source, shared, place, populate } => {
                    let (kind, file, offset) = match source {
                        Source::Anonymous => (MAP_ANONYMOUS, usize::MAX, 0),
                        Source::Stack => (MAP_ANONYMOUS | MAP_GROWSDOWN, usize::MAX, 0),
                        Source::File { file, offset, writable } => {
                            (0, self.descriptor(file, writable), offset)
                        }
                    };
                    let placement = match place {
                        Place::Fixed => MAP_FIXED,
                        Place::NoReplace => MAP_FIXED_NOREPLACE,
                        Place::Hint => 0,
                    };
                    let sharing = if shared { MAP_SHARED } else { MAP_PRIVATE };
                    let flags =
                        kind | placement | sharing | if populate { MAP_POPULATE } else { 0 };
                    match system(
                        SYS_mmap,
                        [address(at), len, protection as usize, flags as usize, file, offset],
                    ) {
                        Ok(start) if start != address(at) => {
                            move_to(start, len, address(at)).and(Ok(1))
                        }
                        result => result.and(Ok(0)),
                    }
                }
                Call::Munmap { at, len } => system(SYS_munmap, [address(at), len]),
                Call::Mprotect { at, len, protection } => {
                    system(SYS_mprotect, [address(at), len, protection as usize])
                }
                Call::Mremap { at, len, new_len, to } => {
                    let (flags, target) = match to {
                        Move::Never => (0, 0),
                        Move::May(_) => (MREMAP_MAYMOVE, 0),
                        Move::To(to) => (MREMAP_MAYMOVE | MREMAP_FIXED, address(to)),
                    };
                    match (
                        system(SYS_mremap, [address(at), len, new_len, flags as usize, target]),
                        to,
                    ) {
                        (Ok(start), Move::May(to)) if start != address(at) => {
                            move_to(start, new_len, address(to)).and(Ok(1))
                        }
                        (result, _) => result.map(|start| usize::from(start != address(at))),
                    }
                }
                Call::Brk { at } => system(SYS_brk, [address(at)])
                    .and_then(|end| (end == address(at)).then_some(0).ok_or(ENOMEM)),
                Call::Madvise { at, len, advice } => {
                    system(SYS_madvise, [address(at), len, advice as usize])
                }
                Call::Mlock { at, len } => system(SYS_mlock, [address(at), len]),
                Call::Munlock { at, len } => system(SYS_munlock, [address(at), len]),
                Call::Msync { at, len } => system(SYS_msync, [address(at), len, MS_SYNC as usize]),
                Call::Mincore { at, len } => system(SYS_mincore, [address(at), len, buffer]),
                Call::Load { at, pages } => {
                    for page in 0..pages {
                        let start = ptr::with_exposed_provenance::<u8>(address(at) + page * PAGE);
                        // Any signal comes here, in order with the volatile writes.
                        start.read_volatile();
                        compiler_fence(Ordering::SeqCst);
                        seen.absorb(slice::from_raw_parts(start, PAGE));
                        seen.value += 1;
                        outcome.write_volatile(seen);
                    }
                    Ok(pages)
                }
                Call::Store { at, pages, value } => {
                    for page in 0..pages {
                        ptr::with_exposed_provenance_mut::<u64>(address(at) + page * PAGE)
                            .write_volatile(value ^ page as u64);
                        seen.value += 1;
                        outcome.write_volatile(seen);
                    }
                    Ok(pages)
                }
                Call::CopyIn { at, len } => system(SYS_pwrite64, [scratch, address(at), len])
                    .and_then(|len| system(SYS_pread64, [scratch, buffer, len]))
                    .inspect(|&len| seen.absorb(&space[..len])),
                Call::CopyOut { at, len, value } => {
                    fill(&mut space[..len], value);
                    system(SYS_pwrite64, [scratch, space.as_ptr().expose_provenance(), len])
                        .and_then(|len| system(SYS_pread64, [scratch, address(at), len]))
                }
                Call::Read { file, offset, len } => {
                    system(SYS_pread64, [self.descriptor(file, false), buffer, len, offset])
                        .inspect(|&len| seen.absorb(&space[..len]))
                }
                Call::Write { file, offset, len, value } => {
                    fill(&mut space[..len], value);
                    system(
                        SYS_pwrite64,
                        [
                            self.descriptor(file, true),
                            space.as_ptr().expose_provenance(),
                            len,
                            offset,
                        ],
                    )
                }
                Call::Truncate { file, len } => {
                    system(SYS_ftruncate, [self.descriptor(file, true), len])
                }
                Call::Fsync { file } => system(SYS_fsync, [self.descriptor(file, true)]),
                Call::Fork { .. } | Call::Exit => unreachable!("`serve` makes and ends processes"),
            };
            *outcome = Outcome { digest: seen.digest, ..Outcome::of(result) };
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The memory calls that have flags to read. `vm` checks the rest, and does the work.

use super::{done, Errno, Result};
use crate::process::files::Descriptor;
use crate::process::{Process, Space};
use linux_raw_sys::errno::{EACCES, EINVAL, ENODEV};
use linux_raw_sys::general as linux;
use smp_mm::vm::{Advice, Mmap, Protection, Remap, PAGE_SIZE};

#[inline]
pub fn mmap(
    process: &Process,
    address: usize,
    len: usize,
    protection: u32,
    flags: u32,
    descriptor: u32,
    offset: u64,
) -> Result {
    let has = |flag: u32| flags & flag != 0;
    if !offset.is_multiple_of(PAGE_SIZE as u64) {
        return Err(Errno(EINVAL));
    }
    let open = match has(linux::MAP_ANONYMOUS) {
        true => None,
        false => match process.descriptors.get(descriptor)? {
            Descriptor::File(open) if open.is_readable => Some(open),
            Descriptor::File(_) => return Err(Errno(EACCES)),
            Descriptor::Console => return Err(Errno(ENODEV)),
        },
    };
    let mut request = match (flags & linux::MAP_TYPE, &open) {
        (linux::MAP_PRIVATE, None) => Mmap::anonymous(len),
        (linux::MAP_SHARED, None) => Mmap::shared_anonymous(len),
        (linux::MAP_PRIVATE, Some(open)) => Mmap::private(&open.file, offset, len),
        (linux::MAP_SHARED, Some(open)) => Mmap::shared(&open.file, offset, len),
        _ => return Err(Errno(EINVAL)),
    };
    // Unlike `mprotect`, this call ignores the bits that it does not know.
    request = request.protection(Protection::from_bits(protection & 7).ok_or(Errno(EINVAL))?);
    request = match (has(linux::MAP_FIXED_NOREPLACE), has(linux::MAP_FIXED)) {
        (true, _) => request.no_replace(address),
        (_, true) => request.fixed(address),
        _ => request.hint(address),
    };
    if has(linux::MAP_GROWSDOWN) {
        request = request.grows_down();
    }
    if has(linux::MAP_POPULATE) {
        request = request.populate();
    }
    Ok(process.space.mmap(request)?)
}

pub fn mprotect(space: &Space, address: usize, len: usize, protection: usize) -> Result {
    let protection = u32::try_from(protection).ok().and_then(Protection::from_bits);
    done(space.mprotect(address, len, protection.ok_or(Errno(EINVAL))?))
}

pub fn mremap(
    space: &Space,
    address: usize,
    len: usize,
    new_len: usize,
    flags: usize,
    target: usize,
) -> Result {
    const FIXED: u32 = linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED;
    let remap = match u32::try_from(flags) {
        Ok(0) => Remap::InPlace,
        Ok(linux::MREMAP_MAYMOVE) => Remap::MayMove,
        Ok(FIXED) => Remap::Fixed(target),
        _ => return Err(Errno(EINVAL)),
    };
    Ok(space.mremap(address, len, new_len, remap)?)
}

pub fn madvise(space: &Space, address: usize, len: usize, advice: u32) -> Result {
    let advice = match advice {
        linux::MADV_DONTNEED => Advice::DontNeed,
        linux::MADV_WILLNEED => Advice::WillNeed,
        linux::MADV_PAGEOUT => Advice::PageOut,
        _ => return Err(Errno(EINVAL)),
    };
    done(space.madvise(address, len, advice))
}

/// It writes the pages at once, whichever way it is asked.
pub fn msync(space: &Space, address: usize, len: usize, flags: u32) -> Result {
    match flags & !linux::MS_INVALIDATE {
        0 | linux::MS_ASYNC | linux::MS_SYNC => done(space.msync(address, len)),
        _ => Err(Errno(EINVAL)),
    }
}

pub fn mincore(space: &Space, address: usize, len: usize, vector: usize) -> Result {
    const BATCH: usize = 512;
    for at in (0..len.max(1)).step_by(BATCH * PAGE_SIZE) {
        let (mut bytes, mut pages) = ([0; BATCH], 0);
        // Neither sum wraps: the batch before this one was within the program's addresses.
        space.mincore(address + at, (len - at).min(BATCH * PAGE_SIZE), |is_resident| {
            bytes[pages] = is_resident.into();
            pages += 1;
        })?;
        space.copy_to(vector + at / PAGE_SIZE, &bytes[..pages])?;
    }
    Ok(0)
}

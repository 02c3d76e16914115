// SPDX-License-Identifier: MIT OR Apache-2.0

//! The calls on files and the console.

use super::{bytes_at, done, Errno, Result};
use crate::process::files::{self, Descriptor, Name, Open};
use crate::process::{Process, Space};
use linux_raw_sys::errno::{EBADF, EINVAL, ENAMETOOLONG, ENOENT, ESPIPE};
use linux_raw_sys::general as linux;
use smp_mm::vm::{Error, PAGE_SIZE};
use triomphe::Arc;

fn name_at(space: &Space, address: usize) -> Result<Name> {
    let mut name = [0; size_of::<Name>()];
    for (index, byte) in name.iter_mut().enumerate() {
        [*byte] = bytes_at(space, address + index)?;
        if *byte == 0 {
            return Ok(name);
        }
    }
    Err(Errno(ENAMETOOLONG))
}

/// The file that is open as `number`. For the console, the error is `console`.
fn opened(process: &Process, number: u32, console: u32) -> Result<Arc<Open>> {
    match process.descriptors.get(number)? {
        Descriptor::File(open) => Ok(open),
        Descriptor::Console => Err(Errno(console)),
    }
}

pub fn open(process: &Process, name: usize, flags: u32) -> Result {
    let (has, mode) = (|flag: u32| flags & flag != 0, flags & linux::O_ACCMODE);
    let name = name_at(&process.space, name)?;
    if name[0] == 0 {
        return Err(Errno(ENOENT));
    } else if mode == linux::O_ACCMODE || has(linux::O_APPEND | linux::O_DIRECTORY) {
        return Err(Errno(EINVAL));
    }
    let file = files::find(process.vm, &name, has(linux::O_CREAT), has(linux::O_EXCL))?;
    let handle = if mode == linux::O_RDONLY { file.read_only() } else { file.clone() };
    let number = process.descriptors.open(handle, mode != linux::O_WRONLY)?;
    // Only now, so that a call which fails loses no data.
    if has(linux::O_TRUNC) {
        file.truncate(0).inspect_err(|_| drop(process.descriptors.close(number as u32)))?;
    }
    Ok(number)
}

pub fn unlink(space: &Space, name: usize, flags: u32) -> Result {
    match flags {
        0 => files::unlink(&name_at(space, name)?).map(|_| 0),
        _ => Err(Errno(EINVAL)),
    }
}

pub fn memfd_create(process: &Process, name: usize, flags: u32) -> Result {
    if flags & !linux::MFD_CLOEXEC != 0 {
        return Err(Errno(EINVAL));
    }
    name_at(&process.space, name)?;
    process.descriptors.open(process.vm.new_memory_file(0)?, true)
}

/// Runs `transfer` at `offset`, or else at the file's position, which it then moves.
fn at_offset(
    open: &Open,
    offset: Option<u64>,
    transfer: impl FnOnce(u64) -> core::result::Result<usize, Error>,
) -> Result {
    if let Some(offset) = offset {
        return Ok(transfer(offset)?);
    }
    let mut position = open.position.lock();
    Ok(transfer(*position).inspect(|&len| *position += len as u64)?)
}

pub fn read(process: &Process, number: u32, to: usize, len: usize, offset: Option<u64>) -> Result {
    match process.descriptors.get(number)? {
        Descriptor::File(open) if open.is_readable => {
            at_offset(&open, offset, |at| process.space.read_file(&open.file, at, to, len))
        }
        Descriptor::File(_) => Err(Errno(EBADF)),
        Descriptor::Console => offset.map_or(Ok(0), |_| Err(Errno(ESPIPE))),
    }
}

pub fn write(
    process: &Process,
    number: u32,
    from: usize,
    len: usize,
    offset: Option<u64>,
) -> Result {
    match process.descriptors.get(number)? {
        Descriptor::File(open) => {
            at_offset(&open, offset, |at| process.space.write_file(&open.file, at, from, len))
        }
        Descriptor::Console if offset.is_some() => Err(Errno(ESPIPE)),
        // A longer write is cut short, so that no thread keeps the console for long.
        Descriptor::Console => {
            let bytes = &mut [0; PAGE_SIZE][..len.min(PAGE_SIZE)];
            process.space.copy_from(from, bytes)?;
            board::user::print_bytes(bytes);
            Ok(bytes.len())
        }
    }
}

pub fn lseek(process: &Process, number: u32, offset: i64, whence: u32) -> Result {
    let open = opened(process, number, ESPIPE)?;
    let mut position = open.position.lock();
    let base = match whence {
        linux::SEEK_SET => 0,
        linux::SEEK_CUR => *position,
        linux::SEEK_END => open.file.len(),
        _ => return Err(Errno(EINVAL)),
    };
    let new = base.checked_add_signed(offset).filter(|&new| i64::try_from(new).is_ok());
    *position = new.ok_or(Errno(EINVAL))?;
    Ok(*position as usize)
}

pub fn ftruncate(process: &Process, number: u32, len: u64) -> Result {
    done(opened(process, number, EINVAL)?.file.truncate(len))
}

pub fn fsync(process: &Process, number: u32) -> Result {
    done(opened(process, number, EINVAL)?.file.fsync())
}

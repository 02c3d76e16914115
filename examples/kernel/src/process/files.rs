// SPDX-License-Identifier: MIT OR Apache-2.0

//! Descriptors, and the one directory.

use super::calls::Errno;
use super::File;
use crate::mm::{Disk, Request, Vm};
use alloc::vec::Vec;
use core::array;
use linux_raw_sys::errno::{EBADF, EEXIST, EMFILE, ENOENT, ENOMEM, ENOSPC};
use spin::mutex::SpinMutex;
use triomphe::Arc;

const MAX_DESCRIPTORS: usize = 64;

/// A file's name, padded with zeros. A slash in it means nothing.
pub type Name = [u8; 256];

static DIRECTORY: SpinMutex<Vec<(Name, File)>> = SpinMutex::new(Vec::new());

/// The file called `name`. With `create`, one is made if there is none, and with `exclusive` it must.
pub fn find(vm: &'static Vm, name: &Name, create: bool, exclusive: bool) -> Result<File, Errno> {
    let mut directory = DIRECTORY.lock();
    match directory.iter().find(|(other, _)| other == name) {
        Some(_) if create && exclusive => Err(Errno(EEXIST)),
        Some((_, file)) => Ok(file.clone()),
        None if create => {
            directory.try_reserve(1).map_err(|_| Errno(ENOSPC))?;
            let file = vm.new_file(Disk::new(Vec::new(), Request::serve)?, 0)?;
            directory.push((*name, file.clone()));
            Ok(file)
        }
        None => Err(Errno(ENOENT)),
    }
}

/// Takes the file called `name` out of the directory.
pub fn unlink(name: &Name) -> Result<File, Errno> {
    let mut directory = DIRECTORY.lock();
    let index = directory.iter().position(|(other, _)| other == name).ok_or(Errno(ENOENT))?;
    Ok(directory.swap_remove(index).1)
}

/// An open file, which a fork shares.
pub struct Open {
    /// A read-only handle unless it is open for writing.
    pub file: File,
    pub is_readable: bool,
    pub position: SpinMutex<u64>,
}

/// What a descriptor's number stands for.
#[derive(Clone)]
pub enum Descriptor {
    Console,
    File(Arc<Open>),
}

/// A process's descriptors.
pub struct Descriptors(SpinMutex<[Option<Descriptor>; MAX_DESCRIPTORS]>);

impl Descriptors {
    /// The console as 0, 1 and 2.
    pub fn console() -> Self {
        Self(SpinMutex::new(array::from_fn(|number| (number < 3).then_some(Descriptor::Console))))
    }

    pub fn fork(&self) -> Self {
        Self(SpinMutex::new(self.0.lock().clone()))
    }

    pub fn get(&self, number: u32) -> Result<Descriptor, Errno> {
        self.0.lock().get(number as usize).cloned().flatten().ok_or(Errno(EBADF))
    }

    /// Gives `file` the lowest free number.
    pub fn open(&self, file: File, is_readable: bool) -> Result<usize, Errno> {
        let open = Open { file, is_readable, position: SpinMutex::new(0) };
        let open = Arc::try_new(open).map_err(|_| Errno(ENOMEM))?;
        let mut table = self.0.lock();
        let number = table.iter().position(Option::is_none).ok_or(Errno(EMFILE))?;
        table[number] = Some(Descriptor::File(open));
        Ok(number)
    }

    /// Frees a number. Dropping the result may write the file back.
    pub fn close(&self, number: u32) -> Result<Descriptor, Errno> {
        self.0.lock().get_mut(number as usize).and_then(Option::take).ok_or(Errno(EBADF))
    }
}

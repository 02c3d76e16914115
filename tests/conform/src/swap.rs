// SPDX-License-Identifier: MIT OR Apache-2.0

//! Our side's swap. It is in a file, since each of Linux's forks copies the tables of our memory.

use crate::call::PAGE;
use smp_mm::vm::{Backing, Io, Machine};
use std::fs::File;
use std::os::unix::fs::FileExt;

pub struct Swap {
    file: File,
    /// Whether it claims writes that it has not done.
    forgets: bool,
}

impl Swap {
    pub fn new(slots: usize, forgets: bool) -> std::io::Result<Self> {
        let [_, file] = crate::linux::temporary()?;
        file.set_len((slots * PAGE) as u64).map(|()| Self { file, forgets })
    }
}

impl<M: Machine> Backing<M> for Swap {
    fn read(&self, io: Io<M>) {
        let mut page = [0; PAGE];
        let read = self.file.read_exact_at(&mut page, io.offset());
        io.copy_in(0, &page);
        io.finish(read.is_ok());
    }

    fn write(&self, io: Io<M>) {
        let mut page = [0; PAGE];
        io.copy_out(0, &mut page);
        let written = self.forgets || self.file.write_all_at(&page, io.offset()).is_ok();
        io.finish(written);
    }
}

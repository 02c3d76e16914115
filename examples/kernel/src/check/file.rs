// SPDX-License-Identifier: MIT OR Apache-2.0

//! The file that every space maps, and its model.
//!
//! Shared mappings probe some words of each page, and private mappings others. So those others keep
//! their [`label`] in the file, and a private store that gets there shows.

use super::chaos::{excusing, CALLS};
use super::counts::{count, Event};
use super::disk;
use super::model::{self, Allows, Page, Record, PROBES};
use crate::mm::{Disk, File, Vm};
use crate::platform::Board;
use alloc::{vec, vec::Vec};
use core::array;
use fastrand::Rng;
use smp_mm::sync::VmLock;
use smp_mm::vm::PAGE_SIZE;

/// The pages of the file at its longest.
pub const PAGES: usize = 512;
/// Truncation spares this many.
pub const KEPT: usize = PAGES - 32;

const WORD: usize = size_of::<usize>();
/// Where in a page the probed words of a shared mapping are.
pub const SHARED: [usize; PROBES] = [0, 1360, 2048, PAGE_SIZE - WORD];
/// Where those of a private mapping are.
pub const PRIVATE: [usize; PROBES] = [WORD, 1368, 2056, PAGE_SIZE - 2 * WORD];

/// What the file always has in the [`PRIVATE`] words of the page at `index`.
pub fn label(index: usize) -> usize {
    if index < KEPT {
        !index
    } else {
        0
    }
}

/// The file, its disk, and what they must hold.
pub struct SharedFile {
    /// The file itself.
    pub file: File,
    /// Whether it reaches each page.
    pub pages: Vec<Page>,
    /// The [`SHARED`] words of each page.
    pub records: Vec<[VmLock<Record, Board>; PROBES]>,
    disk: triomphe::Arc<Disk>,
    /// How many pages it has. A truncation holds this.
    len: VmLock<usize, Board>,
}

impl SharedFile {
    /// A file with random contents.
    pub fn new(vm: &'static Vm, rng: &mut Rng) -> Self {
        let mut bytes = vec![0; PAGES * PAGE_SIZE];
        let fill = |(index, page): (usize, &mut [u8])| {
            array::from_fn(|probe| {
                let value = rng.usize(..);
                page[SHARED[probe]..][..WORD].copy_from_slice(&value.to_ne_bytes());
                page[PRIVATE[probe]..][..WORD].copy_from_slice(&label(index).to_ne_bytes());
                Record::new(value)
            })
        };
        let records = bytes.chunks_mut(PAGE_SIZE).enumerate().map(fill).collect();
        let disk = Disk::new(bytes, disk::submit_to_file).expect("the heap has room");
        let file =
            vm.new_file(disk.clone(), (PAGES * PAGE_SIZE) as u64).expect("the heap has room");
        let pages: Vec<Page> = (0..PAGES).map(|_| Page::default()).collect();
        model::change(&pages, Some(Allows::Stores), false, || true);
        Self { file, pages, records, disk, len: VmLock::new(PAGES) }
    }

    /// Makes the file `new` pages long, which is at least [`KEPT`].
    pub fn truncate(&self, new: usize) {
        let mut len = self.len.write();
        let shrinks = new < *len;
        let allows = if shrinks { Allows::Nothing } else { Allows::Stores };
        let call = || {
            let result = excusing(CALLS, || self.file.truncate((new * PAGE_SIZE) as u64));
            result.map(|it| assert!(it.is_ok(), "wrong result for a truncation: {it:?}")).is_some()
        };
        if model::change(&self.pages[new.min(*len)..new.max(*len)], Some(allows), shrinks, call) {
            *len = new;
            if shrinks {
                count(Event::Truncation);
            }
        }
    }

    /// Syncs the file. If that works, the disk must have a word that nobody can write meanwhile.
    pub fn sync(&self, index: usize, probe: usize) {
        let record = self.records[index][probe].write();
        // The first try often reports an older failure.
        if (0..2).any(|_| disk::judge_sync(|| self.file.fsync())) {
            self.check_block(index, probe, &record);
        }
    }

    /// Syncs the file, and requires the disk to have every word. Each has been read since the last
    /// truncation.
    pub fn check_disk(&self) {
        while !disk::judge_sync(|| self.file.fsync()) {}
        for (index, records) in self.records.iter().enumerate() {
            (0..PROBES).for_each(|probe| self.check_block(index, probe, &records[probe].read()));
        }
    }

    fn check_block(&self, index: usize, probe: usize, record: &Record) {
        let bytes = self.disk.bytes.lock();
        let word = |at: usize| {
            Some(usize::from_ne_bytes(array::from_fn(|i| bytes[index * PAGE_SIZE + at + i])))
        };
        let found = [word(SHARED[probe]), word(PRIVATE[probe])];
        let last = [record.value, Some(label(index))];
        assert!(found == last, "wrong value in block {index}: {found:x?}, not {last:x?}");
    }
}

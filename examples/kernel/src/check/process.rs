// SPDX-License-Identifier: MIT OR Apache-2.0

//! A space and its model. It has the whole file shared, the file's end again in private, and
//! anonymous memory.

use super::chaos::{self, excusing, CALLS, FAULTS};
use super::counts::{count, Event};
use super::file::{self, SharedFile};
use super::model::{self, Allows, Page, Record, Word, PROBES};
use crate::mm::{Machine, Space, Vm};
use crate::platform::Board;
use alloc::vec::Vec;
use board::space::{self, USER};
use core::ops::Range;
use smp_mm::sync::VmLock;
use smp_mm::vm::{Access, Advice, Error, FaultError, Mmap, Pinned, Protection, Remap, PAGE_SIZE};

/// The pages that map the file in private.
pub const COPIED: Range<usize> = file::PAGES..file::PAGES + 96;
/// The anonymous pages.
pub const ANONYMOUS: Range<usize> = COPIED.end..COPIED.end + 160;
/// The pages of addresses.
pub const PAGES: usize = ANONYMOUS.end;
/// Those of them whose data is the space's own.
pub const OWN: Range<usize> = COPIED.start..PAGES;
/// The pages are in areas of this many. A change stays within one.
pub const AREA: usize = 32;

/// The address of `page`. In every format, a leaf table ends within the anonymous pages.
fn address(page: usize) -> usize {
    USER.start + (1024 - ANONYMOUS.start - 80 + page) * PAGE_SIZE
}

/// The index in the file that `page` maps, if it maps one.
fn index(page: usize) -> Option<usize> {
    (page < COPIED.end).then(|| if page < COPIED.start { page } else { page - COPIED.len() })
}

/// A change to a range of pages. Each `bool` says whether they become writable.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Map them afresh.
    Map(bool),
    /// Change what they allow.
    Protect(bool),
    /// Unmap them.
    Unmap,
    /// Give advice on them.
    Advise(Advice),
}

/// How a word is reached.
#[derive(Clone, Copy)]
pub enum Way {
    /// By an instruction, on a CPU that is in the space.
    Mmu,
    /// As a system call does.
    Copy,
    /// As a device does.
    Pin,
}

/// A space, and what it must hold.
pub struct Process<'a> {
    /// The space itself.
    pub space: Space,
    shared: &'a SharedFile,
    pages: Vec<Page>,
    /// The words of the [`OWN`] pages.
    records: Vec<VmLock<Record, Board>>,
    /// Each is held for a change to its area.
    areas: [VmLock<(), Board>; PAGES / AREA],
}

impl<'a> Process<'a> {
    /// A space with every page mapped.
    pub fn new(vm: &'static Vm, shared: &'a SharedFile) -> Self {
        let space = vm.new_space(USER).expect("there is room for a space");
        let pages = (0..PAGES).map(|_| Page::default()).collect();
        let records = (0..OWN.len() * PROBES).map(|_| Record::new(0)).collect();
        let process = Self { space, shared, pages, records, areas: Default::default() };
        (0..PAGES).step_by(AREA).for_each(|it| process.change(it..it + AREA, Change::Map(true)));
        process
    }

    fn word(&self, page: usize, probe: usize) -> Word<'_> {
        let (at, record, blank) = match page.checked_sub(OWN.start) {
            None => (file::SHARED[probe], &self.shared.records[page][probe], 0),
            Some(own) => {
                let blank = index(page).map_or(0, file::label);
                (file::PRIVATE[probe], &self.records[own * PROBES + probe], blank)
            }
        };
        let file = index(page).map(|index| &self.shared.pages[index]);
        Word { address: address(page) + at, record, blank, mapping: &self.pages[page], file }
    }

    /// Reads each probed word of `page`, up to the first that is refused.
    pub fn read(&self, page: usize, way: Way) {
        let _ = (0..PROBES).all(|probe| self.access(self.word(page, probe), None, way));
    }

    /// Writes the `probe`th word of `page`.
    pub fn write(&self, page: usize, probe: usize, value: usize, way: Way) {
        self.access(self.word(page, probe), Some(value), way);
    }

    fn access(&self, word: Word<'_>, store: Option<usize>, way: Way) -> bool {
        if store.is_some() && chaos::is_on(chaos::Sabotage::Shootdown) {
            // A store through a stale entry could wreck a table before any check has spoken.
            self.access(word, None, way);
        }
        let (address, mut bytes) = (word.address, store.unwrap_or(0).to_ne_bytes());
        let access = if store.is_some() { Access::Write } else { Access::Read };
        word.judge(store.is_some(), || {
            match (way, store) {
                (Way::Mmu, _) => return self.execute(address, store, access),
                (Way::Copy, None) => self.space.copy_from(address, &mut bytes)?,
                (Way::Copy, Some(_)) => self.space.copy_to(address, &bytes)?,
                (Way::Pin, _) => {
                    let pinned = self.space.pin(address, access)?;
                    count(Event::Pin);
                    chaos::delay(4);
                    if store.is_some() {
                        pinned.copy_in(address % PAGE_SIZE, &bytes);
                    } else {
                        pinned.copy_out(address % PAGE_SIZE, &mut bytes);
                        chaos::drop_in_interrupt(pinned);
                    }
                }
            }
            Ok(usize::from_ne_bytes(bytes))
        })
    }

    /// Runs a load or a store again after each fault, as a program does.
    fn execute(
        &self,
        at: usize,
        store: Option<usize>,
        access: Access,
    ) -> Result<usize, FaultError> {
        loop {
            let stored = |value| space::store(at, value).map(|()| value);
            if let Some(value) = store.map_or_else(|| space::load(at), stored) {
                return Ok(value);
            }
            count(Event::Fault);
            self.space.fault(at, access)?;
        }
    }

    /// Makes `change` to `pages`, which are in one area, and judges the result.
    pub fn change(&self, pages: Range<usize>, change: Change) {
        let _area = self.areas[pages.start / AREA].write();
        let (states, is_own) = (&self.pages[pages.clone()], OWN.contains(&pages.start));
        let granted = |writable| Some(if writable { Allows::Stores } else { Allows::Loads });
        let (allows, wipes, event) = match change {
            Change::Map(writable) => (granted(writable), true, Event::Map),
            Change::Protect(writable) => (granted(writable), false, Event::Protect),
            Change::Unmap => (Some(Allows::Nothing), true, Event::Unmap),
            Change::Advise(advice) => (None, advice == Advice::DontNeed, Event::Advice),
        };
        let has_hole = states.iter().any(|state| state.lock().allows == Allows::Nothing);
        let is_refused = has_hole && matches!(change, Change::Protect(_) | Change::Advise(_));
        let call = || {
            let result = excusing(CALLS, || self.call(pages.clone(), change));
            assert!(
                result.is_none_or(|it| it.err() == is_refused.then_some(Error::Unmapped)),
                "wrong result for {change:?} of pages {pages:?}: {result:?}",
            );
            result == Some(Ok(()))
        };
        if model::change(states, allows, wipes && is_own, call) {
            count(event);
        }
    }

    fn call(&self, pages: Range<usize>, change: Change) -> Result<(), Error> {
        let (start, len) = (address(pages.start), pages.len() * PAGE_SIZE);
        let protection = |writable| if writable { Protection::WRITE } else { Protection::READ };
        match change {
            Change::Map(writable) => {
                let file = &self.shared.file;
                let what = match index(pages.start).map(|index| (index * PAGE_SIZE) as u64) {
                    None => Mmap::anonymous(len),
                    Some(offset) if OWN.contains(&pages.start) => Mmap::private(file, offset, len),
                    Some(offset) => Mmap::shared(file, offset, len),
                };
                self.space.mmap(what.protection(protection(writable)).fixed(start)).map(drop)
            }
            Change::Protect(writable) => self.space.mprotect(start, len, protection(writable)),
            Change::Unmap => self.space.munmap(start, len),
            Change::Advise(advice) => self.space.madvise(start, len, advice),
        }
    }

    /// Moves as many of `pages` as are in the first one's mapping to a leaf table of their own. It
    /// stores `value` there, reads them there and where they were, and moves them back.
    pub fn remap(&self, mut pages: Range<usize>, value: usize) {
        let _area = self.areas[pages.start / AREA].write();
        let (home, away) = (address(pages.start), address(4096 + board::cpu_id() * AREA));
        let mut room = 0;
        self.space
            .maps(|it| room += if it.range.contains(&home) { it.range.end - home } else { 0 });
        pages.end = pages.end.min(pages.start + room / PAGE_SIZE);

        let (states, len) = (&self.pages[pages.clone()], pages.len() * PAGE_SIZE);
        let moved: Vec<Page> = states.iter().map(|state| Page::new(*state.lock())).collect();
        let Some(allows) = moved.first().map(|state| state.lock().allows) else { return };
        let shift = |from, to, allows| {
            model::change(states, Some(allows), false, || {
                let result =
                    excusing(CALLS, || self.space.mremap(from, len, len, Remap::Fixed(to)));
                assert!(
                    result.is_none_or(|it| it == Ok(to)),
                    "wrong result for a move of pages {pages:?}: {result:x?}",
                );
                result.is_some()
            })
        };
        if shift(home, away, Allows::Nothing) {
            for (page, mapping) in pages.clone().zip(&moved) {
                let word = self.word(page, value % PROBES);
                let word = Word { address: word.address - home + away, mapping, ..word };
                self.access(word, (page == pages.start).then_some(value), Way::Mmu);
                self.read(page, Way::Mmu);
            }
            while !shift(away, home, allows) {}
            count(Event::Remap);
        }
    }

    /// Pins the anonymous `page` for a device to write, unless it is not writable.
    pub fn pin(&self, page: usize) -> Option<Pinned<Machine>> {
        excusing(FAULTS, || self.space.pin(address(page), Access::Write))?.ok()
    }

    /// Forks while other CPUs use the space, and while a device has the anonymous `page`. The device
    /// then writes `value`, which only the parent may see.
    pub fn fork(&self, page: usize, value: usize) -> Option<Self> {
        let areas = self.areas.each_ref().map(|area| area.write());
        let pinned = self.pin(page);
        let before: Vec<Record> = self.records.iter().map(|record| *record.read()).collect();
        let space = excusing(CALLS, || self.space.fork())?;
        let space = space.unwrap_or_else(|error| panic!("wrong result for a fork: {error:?}"));
        let inherit = |(before, after): (Record, &VmLock<Record, Board>)| {
            let mut record = before;
            record.value = before.value.filter(|_| after.read().value == before.value);
            VmLock::new(record)
        };
        let records = before.into_iter().zip(&self.records).map(inherit).collect();
        let pages = self.pages.iter().map(|state| Page::new(*state.lock())).collect();
        let child = Self { space, shared: self.shared, pages, records, areas: Default::default() };
        if let Some(pinned) = pinned {
            let word = self.word(page, value % PROBES);
            word.judge(true, || {
                pinned.copy_in(word.address % PAGE_SIZE, &value.to_ne_bytes());
                Ok(value)
            });
            count(Event::PinnedFork);
        }
        drop(areas);

        // Once a word has been read, a store of the parent's that still reaches it shows.
        let is_unknown =
            |page| (0..PROBES).any(|it| child.word(page, it).record.read().value.is_none());
        OWN.filter(|&it| it == page || is_unknown(it)).for_each(|it| child.read(it, Way::Copy));
        self.read(page, Way::Mmu);
        count(Event::Fork);
        Some(child)
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What every access must do, kept apart from the memory manager's own records.
//!
//! The address space has the file, the file again, and anonymous memory. Each page of data has a
//! few probed words, each with a record of its last value. A CPU holds that record while it uses
//! the word, but nothing here holds back a change to the mapping. An access that overlaps one may
//! end either way; any other has exactly one right result.

use super::chaos::excusing;
use super::counts::{count, Event};
use super::syncs;
use crate::mm::disk::{FILE, FILE_BLOCKS, FILE_PAGES, SWAP_SLOTS};
use crate::mm::{self, Backing, Board, Error, Region};
use board::mmu::{PAGE_SIZE, WINDOW, WORDS};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use smp_mm::sync::{IrqMutex, VmLock};

/// The pages of distinct data: the file's, then the anonymous ones.
pub const DATA_PAGES: usize = FILE_PAGES + SWAP_SLOTS;
/// The pages of addresses.
pub const PAGES: usize = FILE_PAGES + DATA_PAGES;
/// The pages are in areas of this many. A change stays within one.
pub const AREA: usize = 32;
/// The words of a page that are used.
pub const PROBES: [usize; 4] = [0, WORDS / 3, WORDS / 2, WORDS - 1];

/// A change to a range of pages. Each `bool` says whether they become writable.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// Map them afresh.
    Map(bool),
    /// Change what they allow.
    Protect(bool),
    /// Unmap them.
    Unmap,
}

/// What a page of addresses allows, and its history.
#[derive(Clone, Copy, Debug)]
struct State {
    /// Whether it is writable, if it is mapped.
    writable: Option<bool>,
    /// Raised before and after each change, so it is odd during one.
    changes: u64,
    /// The same for the changes that discard anonymous data.
    wipes: u64,
    /// What `wipes` was during the last of those that succeeded.
    wiped: u64,
}

/// The last value of a word, and its page's `wipes` before and after the access that showed it.
#[derive(Debug)]
struct Record {
    value: usize,
    wipes: (u64, u64),
}

static STATES: [IrqMutex<State, Board>; PAGES] =
    [const { IrqMutex::new(State { writable: None, changes: 0, wipes: 0, wiped: 0 }) }; PAGES];
static RECORDS: [[VmLock<Record, Board>; PROBES.len()]; DATA_PAGES] =
    [const { [const { VmLock::new(Record { value: 0, wipes: (0, 0) }) }; PROBES.len()] };
        DATA_PAGES];
static AREAS: [VmLock<(), Board>; PAGES / AREA] = [const { VmLock::new(()) }; PAGES / AREA];

/// The address of `page`.
pub fn address(page: usize) -> usize {
    WINDOW.start + page * PAGE_SIZE
}

/// The data that `page` shows. Below `FILE_PAGES`, that is an index in the file.
fn data(page: usize) -> usize {
    page.checked_sub(FILE_PAGES).unwrap_or(page)
}

/// Every probed word of the file: its page, its place there, and its record.
fn file_words() -> impl Iterator<Item = (usize, usize, &'static VmLock<Record, Board>)> {
    let words = |index: usize| {
        PROBES.into_iter().zip(&RECORDS[index]).map(move |(word, record)| (index, word, record))
    };
    (0..FILE_PAGES).flat_map(words)
}

/// Writes random contents to the file, and maps every page.
pub fn init(rng: &mut fastrand::Rng) {
    for (index, word, record) in file_words() {
        let value = rng.usize(..);
        FILE_BLOCKS[index].0[word].store(value, Relaxed);
        record.write().value = value;
    }
    for first in (0..PAGES).step_by(AREA) {
        change(first..first + AREA, Change::Map(true));
    }
}

/// Requires the disk to have the last value of every word of the file.
pub fn check_disk() {
    file_words().for_each(|(index, word, record)| check_block(index, word, &record.read()));
}

fn check_block(index: usize, word: usize, record: &Record) {
    let (found, last) = (FILE_BLOCKS[index].0[word].load(Relaxed), record.value);
    assert!(found == last, "wrong value in block {index}: {found:#x}, not {last:#x}");
}

/// Syncs an area's worth of the file from `first`. If that works, the disk must have the `probe`th
/// word of that page, which nobody can write meanwhile.
pub fn sync(first: usize, probe: usize) {
    let record = RECORDS[first][probe].write();
    if syncs::sync(first..first + AREA) {
        check_block(first, PROBES[probe], &record);
    }
}

/// Reads each probed word of `page`, up to the first that is refused.
pub fn read(page: usize) {
    let _ = (0..PROBES.len()).try_for_each(|probe| access(page, probe, None));
}

/// Writes the `probe`th word of `page`.
pub fn write(page: usize, probe: usize, value: usize) {
    let _ = access(page, probe, Some(value));
}

/// Reads a word, or writes `store` to it, and judges the result. `None` if that is a refusal.
fn access(page: usize, probe: usize, store: Option<usize>) -> Option<()> {
    let address = address(page) + PROBES[probe] * size_of::<usize>();
    let mut record = RECORDS[data(page)][probe].write();
    let before = *STATES[page].lock();
    let result = excusing(|| match store {
        Some(value) => mm::store(address, value).map(|()| value),
        None => mm::load(address),
    })?;
    let after = *STATES[page].lock();

    let raced = before.changes % 2 == 1 || before.changes != after.changes;
    let allowed_by = |writable| match (writable, store) {
        (None, _) => result == Err(Error::Unmapped),
        (Some(false), Some(_)) => result == Err(Error::ReadOnly),
        _ => result.is_ok(),
    };
    assert!(
        allowed_by(before.writable)
            || raced && [None, Some(false), Some(true)].into_iter().any(allowed_by),
        "wrong result at {address:#x}: {result:x?} for {}, from {before:?} to {after:?}",
        if store.is_some() { "a store" } else { "a load" },
    );
    let refusal = |error| if error == Error::Unmapped { Event::Unmapped } else { Event::ReadOnly };
    let value = result.map_err(|error| count(refusal(error))).ok()?;
    if store.is_none() {
        let (first, last) = record.wipes;
        let may_be_kept = before.wiped <= last;
        let may_be_wiped = first % 2 == 1 || first != after.wipes;
        assert!(
            may_be_kept && value == record.value || may_be_wiped && value == 0,
            "wrong value at {address:#x}: {value:#x} after {:x?}, from {before:x?} to {after:x?}",
            *record,
        );
        count(Event::Checked);
    }
    *record = Record { value, wipes: (before.wipes, after.wipes) };
    Some(())
}

/// Makes `change` to `pages`, which are in one area, and judges the result.
pub fn change(pages: Range<usize>, change: Change) {
    let _area = AREAS[pages.start / AREA].write();
    let (states, range) = (&STATES[pages.clone()], address(pages.start)..address(pages.end));
    let backing = match data(pages.start) {
        index @ ..FILE_PAGES => Backing::File(&FILE, index),
        _ => Backing::Anonymous,
    };
    let protects = matches!(change, Change::Protect(_));
    let wipes = !protects && matches!(backing, Backing::Anonymous);
    let step = |state: &mut State| {
        state.changes += 1;
        state.wipes += u64::from(wipes);
    };

    states.iter().for_each(|state| step(&mut state.lock()));
    let (result, writable, event) = match change {
        Change::Map(writable) => {
            let region = Region { backing, writable };
            (excusing(|| mm::map(range, region)), Some(writable), Event::Map)
        }
        Change::Protect(writable) => {
            (excusing(|| mm::protect(range, writable)), Some(writable), Event::Protect)
        }
        Change::Unmap => (excusing(|| mm::unmap(range)), None, Event::Unmap),
    };
    let has_hole = states.iter().any(|state| state.lock().writable.is_none());
    let expected = if protects && has_hole { Err(Error::Unmapped) } else { Ok(()) };
    assert!(
        result.is_none_or(|result| result == expected),
        "wrong result for {change:?} of pages {pages:?}: {result:?}",
    );

    let done = result == Some(Ok(()));
    for state in states {
        let mut state = state.lock();
        if done {
            state.writable = writable;
            state.wiped = if wipes { state.wipes } else { state.wiped };
        }
        step(&mut state);
    }
    if done {
        count(event);
    }
}

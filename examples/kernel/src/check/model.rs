// SPDX-License-Identifier: MIT OR Apache-2.0

//! What every access must do, kept apart from the memory manager's own records.
//!
//! Each page of data has a few probed words, each with a [`Record`] of its last value. A CPU holds
//! that record while it uses the word, but nothing here holds back a change to the mapping or to the
//! file's length. An access that overlaps one may end either way; any other has one right result.

use super::chaos::{excusing, FAULTS};
use super::counts::{count, Event};
use crate::platform::Board;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use smp_mm::sync::{IrqMutex, VmLock};
use smp_mm::vm::FaultError;

/// How many words of a page are probed.
pub const PROBES: usize = 4;

/// Goes up when a change begins, and when it ends.
static CLOCK: AtomicUsize = AtomicUsize::new(0);

/// What a mapping, or the file's length, allows on a page.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Allows {
    /// The page is not there.
    #[default]
    Nothing,
    /// It is read-only.
    Loads,
    /// It is writable.
    Stores,
}

/// A page of a mapping or of the file, and its last changes. One that discards data is a wipe.
#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    /// What the last change has left.
    pub allows: Allows,
    /// Whether the change that is under way is a wipe, if one is.
    changing: Option<bool>,
    changed: usize,
    wipe_began: usize,
    wipe_ended: usize,
}

/// A [`State`] that CPUs share.
pub type Page = IrqMutex<State, Board>;

/// The last value of a word, and the clock before and after the access that showed it.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// `None` if a fork raced with a store, and the word has not been read since.
    pub value: Option<usize>,
    began: usize,
    ended: usize,
}

impl Record {
    /// For a word that has `value` from the start.
    pub fn new(value: usize) -> VmLock<Self, Board> {
        VmLock::new(Self { value: Some(value), began: 0, ended: 0 })
    }
}

/// Runs `call`, which says whether it has changed `pages`, and passes that on. They then allow what
/// `allows` says, if it says anything. The caller keeps other changes to them away.
pub fn change(
    pages: &[Page],
    allows: Option<Allows>,
    wipes: bool,
    call: impl FnOnce() -> bool,
) -> bool {
    pages.iter().for_each(|page| page.lock().changing = Some(wipes));
    let began = CLOCK.fetch_add(1, SeqCst) + 1;
    let done = call();
    let ended = CLOCK.fetch_add(1, SeqCst) + 1;
    for page in pages {
        let mut state = page.lock();
        (state.changing, state.changed) = (None, ended);
        if done {
            state.allows = allows.unwrap_or(state.allows);
        }
        if done && wipes {
            (state.wipe_began, state.wipe_ended) = (began, ended);
        }
    }
    done
}

/// A probed word, as one space sees it.
#[derive(Clone, Copy)]
pub struct Word<'a> {
    /// Where it is.
    pub address: usize,
    /// Its last value.
    pub record: &'a VmLock<Record, Board>,
    /// What a wipe leaves there.
    pub blank: usize,
    /// The page of the mapping.
    pub mapping: &'a Page,
    /// The page of the file, if it has one.
    pub file: Option<&'a Page>,
}

/// A page before and after an access.
#[derive(Clone, Copy, Debug)]
struct Span(State, State);

impl Span {
    /// What the access may have met.
    fn allows(self) -> impl Iterator<Item = Allows> {
        let Self(before, after) = self;
        let raced = before.changing.or(after.changing).is_some() || before.changed != after.changed;
        let all = [Allows::Nothing, Allows::Loads, Allows::Stores];
        all.into_iter().filter(move |&allows| raced || allows == before.allows)
    }

    fn must_have_wiped(self, record: &Record) -> bool {
        self.0.wipe_began > record.ended
    }

    fn may_have_wiped(self, record: &Record) -> bool {
        self.1.changing == Some(true) || self.1.wipe_ended > record.began
    }
}

impl Word<'_> {
    fn states(&self) -> [State; 2] {
        let always = State { allows: Allows::Stores, ..State::default() };
        let mapping = *self.mapping.lock();
        [mapping, self.file.map_or(always, |page| *page.lock())]
    }

    /// Judges `access`, which loads the word, or stores it if `stores`, and gives its value. Says
    /// whether that was done.
    pub fn judge(&self, stores: bool, access: impl FnOnce() -> Result<usize, FaultError>) -> bool {
        let (address, mut record) = (self.address, self.record.write());
        let (began, before) = (CLOCK.load(SeqCst), self.states());
        let Some(result) = excusing(FAULTS, access) else { return false };
        let (after, ended) = (self.states(), CLOCK.load(SeqCst));
        let spans @ [mapping, file] = [0, 1].map(|i| Span(before[i], after[i]));

        let refusal = |mapping, file| match (mapping, file) {
            (Allows::Nothing, _) => Some(FaultError::Unmapped),
            (Allows::Loads, _) if stores => Some(FaultError::Denied),
            (_, Allows::Nothing) => Some(FaultError::PastEnd),
            _ => None,
        };
        assert!(
            mapping.allows().any(|it| file.allows().any(|file| refusal(it, file) == result.err())),
            "wrong result at {address:#x}: {result:x?} for {}, in {spans:?}",
            if stores { "a store" } else { "a load" },
        );
        let Ok(value) = result.map_err(|error| count(Event::refusal(error))) else { return false };
        if let Some(last) = record.value.filter(|_| !stores) {
            let is_kept = value == last && !spans.iter().any(|it| it.must_have_wiped(&record));
            let is_wiped = value == self.blank && spans.iter().any(|it| it.may_have_wiped(&record));
            assert!(
                is_kept || is_wiped,
                "wrong value at {address:#x}: {value:#x} after {:x?}, in {spans:x?}",
                *record,
            );
            count(Event::Checked);
        }
        *record = Record { value: Some(value), began, ended };
        true
    }
}

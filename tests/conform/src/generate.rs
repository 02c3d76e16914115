// SPDX-License-Identifier: MIT OR Apache-2.0

//! Seeded steps, aimed at what is mapped, with bad arguments among them.

use crate::call::{Call, Move, Place, Source, Step, FILES, MAX_IO, PAGE, PROCESSES, TOP, WINDOW};
use crate::layout::{Layout, Page, Process};
use fastrand::Rng;
use libc::{
    MADV_DONTNEED, MADV_PAGEOUT, MADV_WILLNEED, PROT_EXEC, PROT_NONE, PROT_READ, PROT_WRITE,
};

const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
/// The window, in pages: the heap, then mappings, and from `MAPPINGS` up room for a stack to grow.
const HEAP: usize = 40;
const MAPPINGS: usize = 700;
/// How many different pages the opening writes through its mappings.
pub const OPENING_PAGES: usize = 512;
const FILE_PAGES: usize = 48;
/// Something that no offset or length of a file may be.
const NEGATIVE: usize = 1 << 63;

pub struct Generator {
    rng: Rng,
    process: usize,
    /// The page last aimed at. Calls cluster, so that they meet each other's effects.
    near: usize,
}

/// Fills the files and the window, and forks, so that memory is short from the start.
pub fn opening() -> Vec<Step> {
    let mut calls = Vec::new();
    for file in 0..FILES {
        let write =
            |offset| Call::Write { file, offset, len: MAX_IO, value: (offset + file) as u64 };
        calls.extend((0..32 * PAGE).step_by(MAX_IO).map(write));
    }
    for (index, first) in (HEAP..).step_by(40).take(OPENING_PAGES / 32).enumerate() {
        let (at, len) = (first * PAGE, 32 * PAGE);
        let file = Source::File { file: index % FILES, offset: 0, writable: true };
        let (source, shared) =
            (if index % 4 == 3 { file } else { Source::Anonymous }, index % 5 == 2);
        calls.push(Call::Mmap {
            at,
            len,
            protection: READ_WRITE,
            source,
            shared,
            place: Place::Fixed,
            populate: false,
        });
        calls.push(Call::Store { at, pages: 32, value: at as u64 });
    }
    calls.push(Call::Fork { child: 1 });
    calls.into_iter().map(|call| Step { process: 0, call }).collect()
}

/// Reads every mapped page of every process, and every file to past its end.
pub fn closing(layout: &Layout) -> Vec<Step> {
    let mut steps = Vec::new();
    for (number, process) in layout.processes.iter().enumerate() {
        let Some(process) = process else { continue };
        let mut add = |call| steps.push(Step { process: number, call });
        let mut first = 0;
        while first < WINDOW {
            let (at, pages) = (first * PAGE, process.extent(first));
            if let Some(page) = process.page(at) {
                if page.protection == PROT_NONE {
                    add(Call::Mprotect { at, len: pages * PAGE, protection: PROT_READ });
                }
                add(Call::Load { at, pages });
            }
            first += pages.max(1);
        }
    }
    let process = steps.last().map_or(0, |step| step.process);
    for (file, size) in layout.sizes.into_iter().enumerate() {
        let read = |offset| Step { process, call: Call::Read { file, offset, len: MAX_IO } };
        steps.extend((0..=size).step_by(MAX_IO).map(read));
    }
    steps
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), process: 0, near: HEAP }
    }

    /// The next step that `layout` admits.
    pub fn step(&mut self, layout: &Layout) -> Step {
        loop {
            if self.one_in(30) || layout.processes[self.process].is_none() {
                self.process = self.rng.usize(..PROCESSES);
                continue;
            }
            let step =
                Step { process: self.process, call: self.call(layout.process(self.process)) };
            if layout.admits(&step) {
                return step;
            }
        }
    }

    fn call(&mut self, process: &Process) -> Call {
        let (file, value) = (self.rng.usize(..FILES), self.rng.u64(..));
        let first = self.aim(process);
        let pages = self.pages(process, first);
        let (at, len) = self.spoil(first * PAGE, pages * PAGE);
        let within = self.rng.usize(..PAGE);
        let (byte, bytes) = (first * PAGE + within, self.rng.usize(1..=PAGE - within));
        match self.rng.u32(..200) {
            0..44 => Call::Load { at: first * PAGE, pages },
            44..88 => Call::Store { at: byte & !7, pages, value },
            88..92 => Call::CopyIn { at: byte, len: bytes },
            92..96 => Call::CopyOut { at: byte, len: bytes, value },
            96..118 => self.mmap(file),
            118..123 => Call::Munmap { at, len },
            123..135 => Call::Mprotect { at, len, protection: self.protection() },
            135..150 => self.mremap(at, len),
            150..154 if self.one_in(10) => Call::Brk { at: TOP },
            150..154 => Call::Brk { at: self.rng.usize(..(HEAP + 8) * PAGE) },
            154..166 => Call::Madvise {
                at,
                len,
                advice: self.pick([MADV_DONTNEED, MADV_WILLNEED, MADV_PAGEOUT]),
            },
            166..170 => Call::Mlock { at, len: len.min(self.rng.usize(1..4 * PAGE)) },
            170..174 => {
                let locked =
                    process.pages.iter().position(|page| page.is_some_and(|page| page.locked));
                Call::Munlock {
                    at: locked.filter(|_| self.rng.bool()).map_or(at, |first| first * PAGE),
                    len,
                }
            }
            174..177 => Call::Msync { at, len },
            177..181 => Call::Mincore { at, len },
            181..186 => Call::Read { file, offset: self.offset(), len: self.rng.usize(..=MAX_IO) },
            186..193 if self.one_in(10) => {
                Call::Write { file, offset: NEGATIVE, len: bytes, value }
            }
            186..193 => {
                Call::Write { file, offset: self.offset(), len: self.rng.usize(..=MAX_IO), value }
            }
            193..196 if self.one_in(5) => Call::Truncate { file, len: NEGATIVE },
            193..196 => Call::Truncate { file, len: self.offset() },
            196 => Call::Fsync { file },
            197..199 => Call::Fork { child: self.rng.usize(..PROCESSES) },
            _ => Call::Exit,
        }
    }

    fn mmap(&mut self, file: usize) -> Call {
        if self.one_in(20) {
            let (at, len) = (self.rng.usize(WINDOW - 40..WINDOW - 4) * PAGE, 4 * PAGE);
            let (source, place) = (Source::Stack, Place::Fixed);
            return Call::Mmap {
                at,
                len,
                protection: READ_WRITE,
                source,
                shared: false,
                place,
                populate: false,
            };
        }
        let (first, longest) = (self.anywhere(), self.pick([4, 16, 40]));
        let pages = self.rng.usize(1..=longest);
        let (at, len) = self.spoil(first * PAGE, pages * PAGE);
        let offset = self.rng.usize(..FILE_PAGES / 2) * PAGE + usize::from(self.one_in(30));
        let file = Source::File { file, offset, writable: !self.one_in(6) };
        self.near = first;
        Call::Mmap {
            at,
            len,
            protection: self.protection(),
            source: self.pick([Source::Anonymous, file]),
            shared: self.rng.u32(..5) < 2,
            place: self.pick([Place::Fixed, Place::Fixed, Place::NoReplace, Place::Hint]),
            populate: self.one_in(8),
        }
    }

    fn mremap(&mut self, at: usize, len: usize) -> Call {
        let (first, pages) = (self.anywhere(), self.rng.usize(1..24));
        let (to, new_len) = self.spoil(first * PAGE, pages * PAGE);
        // Versions differ on the error for a length that is too long.
        let len = if len > WINDOW * PAGE { PAGE } else { len };
        let new_len = if new_len > WINDOW * PAGE || self.one_in(5) { len } else { new_len };
        Call::Mremap { at, len, new_len, to: self.pick([Move::Never, Move::May(to), Move::To(to)]) }
    }

    /// A page: most often a mapped one, and sometimes one under a stack.
    fn aim(&mut self, process: &Process) -> usize {
        let is_stack = |page: &Option<Page>| page.is_some_and(|page| page.source == Source::Stack);
        let from = self.anywhere();
        self.near = match self.rng.u32(..40) {
            0..3 => from,
            3 => self.rng.usize(..HEAP),
            4..6 => process
                .pages
                .iter()
                .position(is_stack)
                .map_or(from, |stack| stack.saturating_sub(self.rng.usize(..24))),
            _ => (from..WINDOW).find(|&index| process.pages[index].is_some()).unwrap_or(from),
        };
        self.near
    }

    fn anywhere(&mut self) -> usize {
        if self.rng.bool() && self.near < MAPPINGS {
            (self.near + self.rng.usize(..8)).saturating_sub(4)
        } else {
            self.rng.usize(HEAP..MAPPINGS)
        }
    }

    /// A number of pages: a few, or those to the end of the piece, or more.
    fn pages(&mut self, process: &Process, first: usize) -> usize {
        let extent = process.extent(first).clamp(1, 40);
        match self.rng.u32(..10) {
            0..6 => self.rng.usize(1..=extent.min(4)),
            6..8 => extent,
            _ => self.rng.usize(1..=extent + 8),
        }
    }

    /// Now and then makes a range odd or wrong.
    fn spoil(&mut self, at: usize, len: usize) -> (usize, usize) {
        match self.rng.u32(..60) {
            0..2 => (at + self.rng.usize(1..PAGE), len),
            2..6 => (at, len - self.rng.usize(1..PAGE)),
            6 => (at, 0),
            7 => (at, TOP),
            8 => (TOP, len),
            _ => (at, len),
        }
    }

    /// Execution alone is left out: it forbids loads only where the CPU has protection keys.
    fn protection(&mut self) -> i32 {
        let rare = self.pick([
            PROT_NONE,
            PROT_NONE,
            PROT_WRITE,
            PROT_READ | PROT_EXEC,
            READ_WRITE | PROT_EXEC,
        ]);
        self.pick([READ_WRITE, READ_WRITE, READ_WRITE, PROT_READ, rare])
    }

    fn offset(&mut self) -> usize {
        let within = self.rng.usize(..PAGE);
        self.rng.usize(..FILE_PAGES) * PAGE + self.pick([0, within])
    }

    fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.usize(..N)]
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A seeded sequence of calls and accesses in a window of addresses, with a line for each.
//!
//! The lines give pages by their number in the window. It leaves out what Linux does by halves, such
//! as an `mprotect` that meets a hole.

use core::ops::Range;

use fastrand::Rng;
use programs::linux::{
    MADV_DONTNEED, MADV_PAGEOUT, MADV_WILLNEED, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_POPULATE,
    MAP_PRIVATE, MAP_SHARED, PROT_NONE, PROT_READ, PROT_WRITE,
};
use programs::{
    fork, in_child, in_threads, println, File, Region, Result, Source, PAGE, READ_WRITE, WORDS,
};

use crate::layout::{Kind, Layout, Page, WINDOW};

const FILE_PAGES: usize = 128;
/// The most pages of one call.
const LONGEST: usize = 48;
/// The words of each page that are written and read.
const SAMPLES: [usize; 3] = [0, WORDS / 2, WORDS - 1];
const DEEPEST_FORK: usize = 3;
const CALLS_OF_A_CHILD: usize = 25;

struct Sequence {
    rng: Rng,
    window: Region,
    file: File,
    layout: Layout,
    /// How many calls this process and its ancestors have made.
    calls: usize,
    depth: usize,
}

pub fn run(seed: u64, calls: usize) -> Result {
    let (file, _) = File::on_disk(FILE_PAGES * PAGE)?;
    // The page after the window stays as it is, so that nothing depends on what comes next.
    let window = Region::map(WINDOW + 1, PROT_NONE, MAP_PRIVATE, Source::Zeros)?.part(0..WINDOW);
    window.unmap()?;
    let layout = Layout { pages: [None; WINDOW], file_pages: FILE_PAGES };
    let mut sequence =
        Sequence { rng: Rng::with_seed(seed), window, file, layout, calls: 0, depth: 0 };
    // A full window makes memory short from the start.
    for start in (0..WINDOW).step_by(LONGEST) {
        sequence.calls += 1;
        sequence.map(start..start + LONGEST, READ_WRITE);
        sequence.store(start..start + LONGEST)?;
    }
    sequence.make(calls)?;
    window.unmap()
}

/// Folds `word` into `digest`, as FNV does a byte.
fn mix(digest: u64, word: u64) -> u64 {
    (digest ^ word).wrapping_mul(0x100_0000_01b3).rotate_left(23)
}

impl Sequence {
    /// Makes `calls` calls, and then reads all that can be read.
    fn make(&mut self, calls: usize) -> Result {
        (0..calls).try_for_each(|_| self.call())?;
        let readable = (0..WINDOW).filter(|&page| self.layout.allows(page, PROT_READ));
        println!("the window at depth {}: {:016x}", self.depth, self.digest(readable));
        Ok(())
    }

    fn call(&mut self) -> Result {
        self.calls += 1;
        let range = self.range();
        let protection =
            self.pick([READ_WRITE, READ_WRITE, READ_WRITE, READ_WRITE, PROT_READ, PROT_NONE]);
        match self.rng.u32(..100) {
            0..24 => self.load(range)?,
            24..50 => self.store(range)?,
            50..62 => self.map(range, protection),
            62..65 => self.unmap(range),
            65..73 => self.protect(range, protection),
            73..79 => self.move_away(range),
            79..82 => self.resize(range),
            82..88 => self.advise(range),
            88..90 => println!("msync {range:?}: {:?}", self.window.part(range.clone()).sync()),
            90..96 => self.copy(range),
            96..98 => self.truncate(),
            _ => self.fork()?,
        }
        Ok(())
    }

    fn range(&mut self) -> Range<usize> {
        let (start, longest) = (self.rng.usize(..WINDOW), self.pick([2, 12, LONGEST]));
        start..WINDOW.min(start + self.rng.usize(1..=longest))
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.usize(..N)]
    }

    fn digest(&self, pages: impl Iterator<Item = usize>) -> u64 {
        pages.flat_map(|page| SAMPLES.map(|word| self.window.load(page, word))).fold(1, mix)
    }

    fn load(&mut self, range: Range<usize>) -> Result {
        let (page, range) = (range.start, self.layout.accessible(range, PROT_READ));
        if range.is_empty() {
            println!("load {page}: {:?}", in_child(|| self.window.load(page, 0))?);
        } else {
            println!("load {range:?}: {:016x}", self.digest(range.clone()));
        }
        Ok(())
    }

    /// Several threads may store, each to a word of its own in the same pages.
    fn store(&mut self, range: Range<usize>) -> Result {
        let (page, range) = (range.start, self.layout.accessible(range, PROT_WRITE));
        let (window, value, threads) =
            (self.window, self.rng.u64(..), self.pick([1, 1, 1, SAMPLES.len()]));
        if range.is_empty() {
            println!("store {page}: {:?}", in_child(|| window.store(page, 0, value))?);
            return Ok(());
        }
        let first = self.rng.usize(..SAMPLES.len());
        println!("store {range:?} in {threads} threads");
        in_threads(threads, &|thread| {
            let word = SAMPLES[(first + thread) % SAMPLES.len()];
            range
                .clone()
                .for_each(|page| window.store(page, word, mix(value, (page + word) as u64)));
            Ok(())
        })
    }

    fn map(&mut self, range: Range<usize>, protection: u32) {
        let first = self.rng.usize(..FILE_PAGES - LONGEST / 2);
        let file = Kind::File { shift: first.wrapping_sub(range.start) };
        let (name, kind, sharing) = self.pick([
            ("private zeros", Kind::Private, MAP_PRIVATE),
            ("private zeros", Kind::Private, MAP_PRIVATE),
            ("shared zeros", Kind::Shared, MAP_SHARED),
            ("private file", file, MAP_PRIVATE),
            ("shared file", file, MAP_SHARED),
        ]);
        let source = if kind == file { Source::File(&self.file, first) } else { Source::Zeros };
        let place = [MAP_FIXED, MAP_FIXED, MAP_FIXED | MAP_POPULATE, MAP_FIXED_NOREPLACE]
            [self.rng.usize(..4)];
        let outcome =
            self.window.part(range.clone()).mmap(protection, sharing | place, source).map(drop);
        println!("mmap {range:?}, {name}, protection {protection}, flags {place:#x}: {outcome:?}");
        if outcome.is_ok() {
            self.layout.pages[range].fill(Some(Page { kind, protection, call: self.calls }));
        }
    }

    fn unmap(&mut self, range: Range<usize>) {
        println!("munmap {range:?}: {:?}", self.window.part(range.clone()).unmap());
        self.layout.pages[range].fill(None);
    }

    /// The start of `range` as far as it is mapped, or else its first page.
    fn mapped_or_hole(&self, range: Range<usize>) -> Range<usize> {
        range.start..self.layout.mapped(range.clone()).end.max(range.start + 1)
    }

    fn protect(&mut self, range: Range<usize>, protection: u32) {
        let range = self.mapped_or_hole(range);
        let outcome = self.window.part(range.clone()).protect(protection);
        println!("mprotect {range:?} to {protection}: {outcome:?}");
        // Pages of different mappings must still differ.
        let (mut last, calls) = (None, &mut self.calls);
        for page in self.layout.pages[range].iter_mut().flatten() {
            *calls += usize::from(last.replace(*page) != Some(*page));
            *page = Page { protection, call: *calls, ..*page };
        }
    }

    fn advise(&mut self, range: Range<usize>) {
        let range = self.mapped_or_hole(range);
        let advice = self.pick([MADV_DONTNEED, MADV_WILLNEED, MADV_PAGEOUT, MADV_PAGEOUT]);
        println!(
            "madvise {range:?} with {advice}: {:?}",
            self.window.part(range.clone()).advise(advice)
        );
    }

    /// One mapping's part of `range`, and how long it may become: shared zeros have an end.
    fn movable(&self, range: Range<usize>) -> Option<(Page, Range<usize>, usize)> {
        let (page, range) = (self.layout.pages[range.start]?, self.layout.piece(range));
        Some((page, range.clone(), if page.kind == Kind::Shared { range.len() } else { LONGEST }))
    }

    fn move_away(&mut self, range: Range<usize>) {
        let Some((page, from, longest)) = self.movable(range) else { return };
        let to = self.range();
        let to = to.start..to.end.min(to.start + longest);
        let outcome =
            self.window.part(from.clone()).move_to(self.window.part(to.clone())).map(drop);
        println!("mremap {from:?} to {to:?}: {outcome:?}");
        if outcome.is_ok() {
            let kind = page.kind.moved(from.start, to.start);
            self.layout.pages[from].fill(None);
            self.layout.pages[to].fill(Some(Page { kind, call: self.calls, ..page }));
        }
    }

    fn resize(&mut self, range: Range<usize>) {
        let Some((page, old, longest)) = self.movable(range) else { return };
        let new = old.start..WINDOW.min(old.start + self.rng.usize(1..=longest.min(old.len() + 4)));
        let outcome = self.window.part(old.clone()).resize(new.len(), false).map(drop);
        println!("mremap {old:?} to {new:?} in place: {outcome:?}");
        if outcome.is_ok() {
            self.layout.pages[old].fill(None);
            self.layout.pages[new].fill(Some(Page { call: self.calls, ..page }));
        }
    }

    /// Copies between one page of the window and one of the file, by way of the kernel.
    fn copy(&mut self, range: Range<usize>) {
        let (index, file_page) = (range.start, self.rng.usize(..self.layout.file_pages));
        let page = self.window.part(index..index + 1);
        if self.rng.bool() {
            println!(
                "read {file_page} into {index}: {:?}",
                self.file.read_into(file_page * PAGE, page)
            );
        } else {
            println!(
                "write {file_page} from {index}: {:?}",
                self.file.write_from(file_page * PAGE, page)
            );
        }
    }

    fn truncate(&mut self) {
        let pages = self.rng.usize(FILE_PAGES / 2..=FILE_PAGES);
        println!("truncate to {pages}: {:?}", self.file.truncate(pages * PAGE));
        self.layout.file_pages = pages;
    }

    fn fork(&mut self) -> Result {
        if self.depth == DEEPEST_FORK {
            return Ok(());
        }
        println!("fork at depth {}", self.depth);
        let rng = self.rng.fork();
        let child = fork(|| {
            (self.rng, self.depth) = (rng, self.depth + 1);
            self.make(CALLS_OF_A_CHILD)
        });
        child?.join()?;
        // The child may have changed the length.
        self.truncate();
        Ok(())
    }
}

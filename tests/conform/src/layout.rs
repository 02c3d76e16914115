// SPDX-License-Identifier: MIT OR Apache-2.0

//! What is mapped where, going by the calls that succeeded. It predicts no result: it aims the
//! generator, keeps out what differs between versions of Linux, and states the invariants.

use crate::call::{Call, End, Move, Outcome, Place, Source, Step, FILES, PAGE, PROCESSES, WINDOW};
use libc::{MADV_DONTNEED, PROT_NONE, PROT_WRITE};
use std::ops::Range;

/// The locked pages of all processes. Old kernels let one lock 16.
const MAX_LOCKED: usize = 12;
/// A longer length is a wild one.
const SANE: usize = WINDOW * PAGE;

#[derive(Clone, Copy)]
pub struct Page {
    /// Neighbours with the same number are surely in one VMA. Whether others have merged depends on
    /// the version.
    pub piece: usize,
    /// The offset of a file is this page's own.
    pub source: Source,
    pub shared: bool,
    pub protection: i32,
    pub locked: bool,
    /// Whether something may have faulted it in.
    pub touched: bool,
}

pub struct Process {
    pub pages: Vec<Option<Page>>,
    pub brk: usize,
}

pub struct Layout {
    pub processes: [Option<Process>; PROCESSES],
    pub sizes: [usize; FILES],
    pieces: usize,
}

/// The pages of the window that `len` bytes at `at` reach.
pub fn span(at: usize, len: usize) -> Range<usize> {
    (at / PAGE).min(WINDOW)..at.saturating_add(len).div_ceil(PAGE).min(WINDOW)
}

impl Page {
    fn after(mut self, pages: usize) -> Self {
        if let Source::File { offset, .. } = &mut self.source {
            *offset += pages * PAGE;
        }
        self
    }
}

impl Process {
    pub fn page(&self, at: usize) -> Option<&Page> {
        self.pages.get(at / PAGE)?.as_ref()
    }

    /// How many pages of the piece at page `first` there are from there on.
    pub fn extent(&self, first: usize) -> usize {
        let Some(Some(head)) = self.pages.get(first) else { return 0 };
        self.pages[first..]
            .iter()
            .take_while(|page| page.is_some_and(|page| page.piece == head.piece))
            .count()
    }

    /// The stack that would grow to the unmapped page `index`, and where it starts.
    fn stack_above(&self, index: usize) -> Option<(usize, Page)> {
        let (start, page) = (index..WINDOW).find_map(|next| Some((next, self.pages[next]?)))?;
        (start > index && page.source == Source::Stack).then_some((start, page))
    }

    fn change(&mut self, range: Range<usize>, change: impl FnMut(&mut Page)) {
        self.pages[range].iter_mut().flatten().for_each(change);
    }

    fn map(&mut self, range: Range<usize>, first: Page) {
        self.pages[range]
            .iter_mut()
            .enumerate()
            .for_each(|(index, page)| *page = Some(first.after(index)));
    }

    fn touch(&mut self, range: Range<usize>) {
        for index in range {
            if let Some((start, stack)) = self.stack_above(index) {
                self.map(index..start, Page { touched: false, ..stack });
            }
            self.change(index..index + 1, |page| page.touched = true);
        }
    }
}

impl Layout {
    pub fn new() -> Self {
        let mut processes = [const { None }; PROCESSES];
        processes[0] = Some(Process { pages: vec![None; WINDOW], brk: 0 });
        Self { processes, sizes: [0; FILES], pieces: 0 }
    }

    pub fn process(&self, number: usize) -> &Process {
        self.processes[number].as_ref().expect("an admitted step's process lives")
    }

    /// How many pages of all processes `test` holds for.
    pub fn count(&self, test: impl Fn(&Page) -> bool) -> usize {
        self.processes
            .iter()
            .flatten()
            .flat_map(|process| process.pages.iter().flatten())
            .filter(|page| test(page))
            .count()
    }

    /// Whether the step can be made, stays in the window, and does the same on every Linux.
    pub fn admits(&self, step: &Step) -> bool {
        let Some(process) = &self.processes[step.process] else { return false };
        let inside = |at: usize, len: usize| at > SANE || len > SANE || at + len <= SANE;
        let may_lock = |pages: usize| self.count(|page| page.locked) + pages <= MAX_LOCKED;
        match step.call {
            Call::Mmap { at, len, place, .. } => {
                inside(at, len) && (place != Place::Hint || at % PAGE == 0 && at < SANE)
            }
            Call::Mremap { at, len, new_len, to } => {
                let (kept, there) = (span(at, len.min(new_len)), process.extent(at / PAGE));
                let locked = process.page(at).is_some_and(|page| page.locked);
                let grows_over_hole = new_len.div_ceil(PAGE) > len.div_ceil(PAGE)
                    && process.pages[kept.clone()].iter().any(Option::is_none);
                let target = match to {
                    Move::Never => true,
                    Move::May(to) => inside(to, new_len) && to % PAGE == 0 && to < SANE,
                    Move::To(to) => inside(to, new_len),
                };
                // Versions differ on which of two errors is reported.
                let is_doubly_wrong = process.page(at).is_none_or(|page| len == 0 && !page.shared)
                    && matches!(to, Move::To(to) if to % PAGE != 0
                        || to > SANE
                        || to == at
                        || span(to, new_len).end > kept.start && span(at, len).end > to / PAGE);
                target
                    && !is_doubly_wrong
                    && inside(at, len.max(new_len))
                    && (there == 0 || kept.len() <= there || grows_over_hole)
                    && (!locked || may_lock(new_len.div_ceil(PAGE)))
            }
            Call::Mlock { at, len } => {
                at < SANE && len < SANE && inside(at, len) && may_lock(span(at, len).len())
            }
            Call::Mprotect { at, len, .. } => {
                // `vm` copies locked pages that were writable if they lie between some that were not.
                let locked = process.pages[span(at, len)].iter().flatten();
                let locked = locked.filter(|page| page.locked && !page.shared);
                let mut writable = Vec::from_iter(locked.map(|it| it.protection & PROT_WRITE != 0));
                writable.dedup();
                inside(at, len) && !writable.windows(3).any(|run| run[1])
            }
            Call::Munmap { at, len }
            | Call::Madvise { at, len, .. }
            | Call::Munlock { at, len }
            | Call::Msync { at, len }
            | Call::Mincore { at, len } => inside(at, len),
            Call::Load { at, pages } => {
                inside(at, pages * PAGE) && self.may_touch(process, span(at, pages * PAGE), None)
            }
            Call::Store { at, pages, .. } => {
                inside(at, pages * PAGE)
                    && self.may_touch(
                        process,
                        span(at, (pages - 1) * PAGE + 1),
                        Some(at % PAGE + 8),
                    )
            }
            Call::CopyIn { at, len } => self.may_touch(process, span(at, len), None),
            Call::CopyOut { at, len, .. } => {
                self.may_touch(process, span(at, len), Some(at % PAGE + len))
            }
            Call::Fork { child } => self.processes[child].is_none(),
            Call::Exit => self.processes.iter().flatten().count() > 1,
            Call::Brk { .. }
            | Call::Read { .. }
            | Call::Write { .. }
            | Call::Truncate { .. }
            | Call::Fsync { .. } => true,
        }
    }

    /// `stores_to` is where in each page a store ends.
    fn may_touch(
        &self,
        process: &Process,
        mut range: Range<usize>,
        stores_to: Option<usize>,
    ) -> bool {
        range.all(|index| match process.pages[index] {
            // What becomes of a store past the end, in a file's last page, is up to the file system.
            Some(Page { source: Source::File { file, offset, .. }, shared: true, .. }) => {
                stores_to.is_none_or(|end| !(offset + 1..offset + end).contains(&self.sizes[file]))
            }
            Some(_) => true,
            // Linux grows a stack even for an access that it then refuses.
            None => process
                .stack_above(index)
                .is_none_or(|(_, stack)| stack.protection & PROT_WRITE != 0 && !stack.locked),
        })
    }

    /// Takes note of a step that has been made, unless it cannot have succeeded.
    pub fn record(&mut self, step: &Step, outcome: &Outcome) -> Result<(), String> {
        self.pieces += 1;
        let piece = self.pieces;
        let process =
            self.processes[step.process].as_mut().expect("an admitted step's process lives");
        let fresh = |source, shared, protection, touched| Page {
            piece,
            source,
            shared,
            protection,
            locked: false,
            touched,
        };
        match step.call {
            Call::Load { at, .. } | Call::Store { at, .. } => {
                process.touch(span(at / PAGE * PAGE, outcome.value * PAGE))
            }
            _ if outcome.end != End::Ok => {}
            Call::CopyIn { at, len } | Call::CopyOut { at, len, .. } => {
                process.touch(span(at, len))
            }
            Call::Mmap { at, len, protection, source, shared, populate, .. } => {
                process.map(span(at, len), fresh(source, shared, protection, populate));
            }
            Call::Munmap { at, len } => process.pages[span(at, len)].fill(None),
            Call::Mprotect { at, len, protection } => {
                process.change(span(at, len), |page| {
                    *page = Page { protection, piece: page.piece ^ piece << 32, ..*page }
                });
            }
            Call::Mlock { at, len } | Call::Munlock { at, len } => {
                let locked = matches!(step.call, Call::Mlock { .. });
                process.change(span(at, len), |page| {
                    *page = Page {
                        locked,
                        touched: page.touched || locked,
                        piece: page.piece ^ piece << 32,
                        ..*page
                    };
                });
            }
            Call::Mremap { at, len, new_len, to } => {
                let old = process.pages[span(at, len.min(new_len))].to_vec();
                let first = *process.page(at).ok_or("vm remapped what was not mapped")?;
                let to = match to {
                    Move::May(to) | Move::To(to) if outcome.value != 0 => to,
                    _ => at,
                };
                process.pages[span(at, len)].fill(None);
                process.map(span(to, new_len), Page { piece, touched: first.locked, ..first });
                for (index, old) in span(to, new_len).zip(old) {
                    process.change(index..index + 1, |page| {
                        page.touched = old.is_some_and(|old| old.touched)
                    });
                }
            }
            Call::Brk { at } => {
                let (old, new) = (process.brk.div_ceil(PAGE), at.div_ceil(PAGE));
                process.pages[new.min(old)..old].fill(None);
                process.map(
                    old..new.max(old),
                    fresh(Source::Anonymous, false, libc::PROT_READ | PROT_WRITE, false),
                );
                process.brk = at;
            }
            Call::Madvise { at, len, advice: MADV_DONTNEED } => {
                process.change(span(at, len), |page| page.touched = false)
            }
            Call::Write { file, offset, .. } if outcome.value > 0 => {
                self.sizes[file] = self.sizes[file].max(offset + outcome.value);
            }
            Call::Truncate { file, len } => self.sizes[file] = len,
            Call::Fork { child } => {
                let mut copy = Process { pages: process.pages.clone(), brk: process.brk };
                copy.change(0..WINDOW, |page| page.locked = false);
                self.processes[child] = Some(copy);
            }
            Call::Exit => self.processes[step.process] = None,
            _ => {}
        }
        Ok(())
    }

    /// What `mincore` must say of a page, if that is certain.
    pub fn residency(page: &Page) -> Option<bool> {
        let private = !page.shared && matches!(page.source, Source::Anonymous | Source::Stack);
        match page {
            Page { locked: true, protection, .. } if private && *protection != PROT_NONE => {
                Some(true)
            }
            Page { touched: false, .. } if private => Some(false),
            _ => None,
        }
    }
}

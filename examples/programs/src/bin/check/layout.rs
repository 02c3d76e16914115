// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the sequence has mapped: enough to know which accesses are fatal, and which calls have one
//! right result. It knows nothing of the contents.

use core::ops::Range;

/// The pages that the sequence works on.
pub const WINDOW: usize = 768;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Private,
    Shared,
    /// With the number of the file's page less that of the window's, wrapping.
    File {
        shift: usize,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Page {
    pub kind: Kind,
    pub protection: u32,
    /// The call that last shaped its mapping. Kernels differ on when they merge those of two calls.
    pub call: usize,
}

pub struct Layout {
    pub pages: [Option<Page>; WINDOW],
    pub file_pages: usize,
}

impl Kind {
    /// The same pages, when what was at `from` is at `to`.
    pub fn moved(self, from: usize, to: usize) -> Self {
        match self {
            Self::File { shift } => Self::File { shift: shift.wrapping_add(from).wrapping_sub(to) },
            other => other,
        }
    }
}

impl Layout {
    /// Whether an access that needs `protection` succeeds.
    pub fn allows(&self, index: usize, protection: u32) -> bool {
        self.pages[index].is_some_and(|page| {
            let is_past_end = matches!(page.kind, Kind::File { shift } if shift.wrapping_add(index) >= self.file_pages);
            page.protection & protection == protection && !is_past_end
        })
    }

    /// The start of `range`, as far as it is mapped.
    pub fn mapped(&self, range: Range<usize>) -> Range<usize> {
        prefix(range, |index| self.pages[index].is_some())
    }

    /// The start of `range`, as far as it is surely one mapping.
    pub fn piece(&self, range: Range<usize>) -> Range<usize> {
        let first = self.pages[range.start];
        prefix(range, |index| first.is_some() && self.pages[index] == first)
    }

    /// The start of `range`, as far as it allows `protection`.
    pub fn accessible(&self, range: Range<usize>, protection: u32) -> Range<usize> {
        prefix(range, |index| self.allows(index, protection))
    }
}

fn prefix(range: Range<usize>, mut holds: impl FnMut(usize) -> bool) -> Range<usize> {
    range.start..range.clone().find(|&index| !holds(index)).unwrap_or(range.end)
}

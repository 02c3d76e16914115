// SPDX-License-Identifier: MIT OR Apache-2.0

//! The search for a free range.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::node::NodeRef;
use super::Reader;

struct Search<'a> {
    window: Range<usize>,
    len: usize,
    top_down: bool,
    fit: &'a dyn Fn(Range<usize>) -> Option<usize>,
}

impl Search<'_> {
    /// The part of `range` in the window, if it is long enough.
    fn clip(&self, range: Range<usize>) -> Option<Range<usize>> {
        let part = range.start.max(self.window.start)..range.end.min(self.window.end);
        (part.len() >= self.len).then_some(part)
    }

    /// Searches `within`, which holds all entries of `node` and no others. The recursion is as deep
    /// as the tree: 9 levels for a million entries, at worst.
    fn below(&self, node: NodeRef, within: Range<usize>) -> Option<usize> {
        let span = |rank| node.span(node.slot(rank));
        // Even steps are the gaps around the entries, and odd ones the entries.
        let visit = |step: usize| {
            let rank = step / 2;
            if step % 2 == 0 {
                let start = if rank == 0 { within.start } else { span(rank - 1).end };
                let end = if rank == node.len() { within.end } else { span(rank).start };
                return (self.fit)(self.clip(start..end)?);
            }
            let span = Some(span(rank)).filter(|span| span.gap >= self.len)?;
            self.clip(span.start..span.end)?;
            self.below(node.child(rank)?, span.start..span.end)
        };
        let mut steps = 0..2 * node.len() + 1;
        if self.top_down {
            steps.rev().find_map(visit)
        } else {
            steps.find_map(visit)
        }
    }
}

impl Reader<'_> {
    /// Offers `fit` each free part of `window` of `len` bytes or more, until it takes one.
    pub(in crate::address_space) fn find_gap(
        self,
        window: Range<usize>,
        len: usize,
        top_down: bool,
        fit: &dyn Fn(Range<usize>) -> Option<usize>,
    ) -> Option<usize> {
        let search = Search { window, len, top_down, fit };
        match self.0.root.get().node() {
            Some(root) => search.below(root, 0..usize::MAX),
            None => fit(search.clip(0..usize::MAX)?),
        }
    }
}

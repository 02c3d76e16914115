// SPDX-License-Identifier: MIT OR Apache-2.0

//! The longest gap below each node, and the search for a free range.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::node::NodeRef;
use super::Reader;

impl NodeRef {
    /// The longest gap below this node, which is known to be `most` or less.
    #[inline]
    fn longest_gap(self, most: usize) -> usize {
        let (mut end, mut longest) = self.end_and_gap(0);
        for rank in 1..self.len() {
            if longest == most {
                break;
            }
            let before = self.start(rank) - end;
            let (last, within) = self.end_and_gap(rank);
            (end, longest) = (last, longest.max(before).max(within));
        }
        longest
    }

    /// Brings this node's summary up to date, and says whether it has changed.
    pub(super) fn summarise(self) -> bool {
        let summary = (self.end(self.len() - 1), self.longest_gap(usize::MAX));
        self.summary.replace(summary) != summary
    }

    /// Brings the summaries and starts up to date, from this node to the root.
    pub(super) fn refresh(mut self) {
        while let Some((parent, rank)) = self.place() {
            if !self.summarise() && parent.start(rank) == self.start(0) {
                break;
            }
            parent.set_start(rank, self.start(0));
            self = parent;
        }
    }

    /// As [`refresh`](Self::refresh), for a leaf whose entry at `rank` is new.
    #[inline]
    pub(super) fn refresh_after_insert(self, rank: usize) {
        let Some(parent) = self.parent.get() else { return };
        if rank == 0 || rank + 1 == self.len() {
            return self.refresh();
        }
        let (end, longest) = self.summary.get();
        if self.start(rank + 1) - self.end(rank - 1) == longest {
            let shorter = self.longest_gap(longest);
            if shorter != longest {
                self.summary.replace((end, shorter));
                parent.refresh();
            }
        }
    }

    /// As [`refresh`](Self::refresh), for a leaf that has lost its entry at `rank`.
    #[inline]
    pub(super) fn refresh_after_removal(self, rank: usize) {
        let Some(parent) = self.parent.get() else { return };
        if rank == 0 || rank == self.len() {
            return self.refresh();
        }
        let (end, longest) = self.summary.get();
        let gap = self.start(rank) - self.end(rank - 1);
        if gap > longest {
            self.summary.replace((end, gap));
            parent.refresh();
        }
    }
}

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
        // Even steps are the gaps around the entries, and odd ones the entries.
        let visit = |step: usize| {
            let rank = step / 2;
            if step % 2 == 0 {
                let start = if rank == 0 { within.start } else { node.end(rank - 1) };
                let end = if rank == node.len() { within.end } else { node.start(rank) };
                return (self.fit)(self.clip(start..end)?);
            }
            let child = node.child(rank).filter(|child| child.summary.get().1 >= self.len)?;
            let span = node.start(rank)..node.end(rank);
            self.clip(span.clone())?;
            self.below(child, span)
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

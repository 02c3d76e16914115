// SPDX-License-Identifier: MIT OR Apache-2.0

//! A VMA's place among the views of its file.

use core::ops::Range;

use super::inode::Viewer;
use super::File;
use crate::vm::machine::hull;
use crate::vm::rmap::SharedTables;
use crate::vm::tree::Loose;
use crate::vm::{Error, Machine, PAGE_SIZE};

/// A view covers exactly its VMA, except inside a call that changes the map. There a new view covers
/// nothing and a split one too much, until the call [fits](Self::fit) them, which it does before any
/// entry can appear in either.
pub(in crate::vm) struct View<M: Machine> {
    pub(in crate::vm) file: File<M>,
    tables: SharedTables<M>,
    shift: usize,
    id: u64,
    pages: Range<usize>,
}

impl<M: Machine> View<M> {
    /// A view that covers nothing yet, and will have the page at `index` at `address`.
    pub(in crate::vm) fn new(
        file: &File<M>,
        tables: &SharedTables<M>,
        address: usize,
        index: usize,
    ) -> Result<Self, Error> {
        let shift = (address / PAGE_SIZE).wrapping_sub(index);
        let node = Loose::new(tables.vm.rcu, Viewer { tables: tables.clone(), shift })?;
        let mut views = file.inode().views.write();
        let id = views.next_id;
        views.next_id += 1;
        views.tree.insert(0..0, id, node);
        Ok(Self { file: file.clone(), tables: tables.clone(), shift, id, pages: 0..0 })
    }

    /// The same pages at the same addresses, in `tables` or else in the same space.
    pub(in crate::vm) fn copy(&self, tables: Option<&SharedTables<M>>) -> Result<Self, Error> {
        let mut copy = Self::new(&self.file, tables.unwrap_or(&self.tables), 0, self.index_of(0))?;
        copy.cover(self.pages.clone());
        Ok(copy)
    }

    #[inline]
    pub(in crate::vm) fn index_of(&self, address: usize) -> usize {
        (address / PAGE_SIZE).wrapping_sub(self.shift)
    }

    fn pages_of(&self, range: &Range<usize>) -> Range<usize> {
        self.index_of(range.start)..self.index_of(range.end)
    }

    pub(in crate::vm) fn fits(&self, range: &Range<usize>) -> bool {
        self.pages == self.pages_of(range)
    }

    pub(in crate::vm) fn fit(&mut self, range: &Range<usize>) {
        self.cover(self.pages_of(range));
    }

    pub(in crate::vm) fn continues_in(&self, next: &Self) -> bool {
        self.file.is(&next.file) && self.shift == next.shift
    }

    pub(in crate::vm) fn absorb(&mut self, next: &Self) {
        self.cover(hull(&self.pages, next.pages.clone()));
    }

    fn cover(&mut self, pages: Range<usize>) {
        if self.pages != pages {
            let mut views = self.file.inode().views.write();
            let node = views.tree.remove((self.pages.start, self.id)).expect("a view is linked");
            views.tree.insert(pages.clone(), self.id, node);
            self.pages = pages;
        }
    }
}

impl<M: Machine> Drop for View<M> {
    fn drop(&mut self) {
        let _node = self.file.inode().views.write().tree.remove((self.pages.start, self.id));
    }
}

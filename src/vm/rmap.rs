// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reverse mapping: from a page to its entries, with no VMA lock and no memory for each entry.
//!
//! An exclusive page names its entry. A shared anonymous page is at one address in some spaces of
//! its family. A file's page is wherever the views that cover its index put it.

#![forbid(unsafe_code)]

use core::mem;
use core::ops::ControlFlow;

use super::anon::Name;
use super::file::inode_of;
use super::frame::Handle;
use super::heap::Shared;
use super::lock::Lock;
use super::table::{Gather, Leaf, Tables};
use super::tree::{Loose, Tree};
use super::{Error, Machine, Vm, PAGE_SIZE};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::sync::array_of;

const BUCKETS: usize = if MODELLED { 2 } else { 16 };

pub(super) type SharedTables<M> = Shared<Tables<M>, <M as Machine>::Platform>;
type Members<M> = Tree<SharedTables<M>, <M as Machine>::Platform>;

/// Every space, by its family's number. If that wraps, two families are searched as one.
pub(super) struct Families<M: Machine> {
    buckets: [Lock<Members<M>, M::Platform>; BUCKETS],
    next: AtomicUsize,
    pub(super) visits: AtomicUsize,
}

impl<M: Machine> Families<M> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                buckets: array_of![Lock::new(Tree::new()); BUCKETS],
                next: AtomicUsize::new(0),
                visits: AtomicUsize::new(0),
            }
        }
    }

    pub(super) fn found(&self) -> usize {
        self.next.fetch_add(1, Relaxed) % usize::MAX
    }

    pub(super) fn join(&self, tables: &SharedTables<M>) -> Result<(), Error> {
        let (family, node) = (tables.family, Loose::new(tables.vm.rcu, tables.clone())?);
        self.buckets[family % BUCKETS].write().insert(
            family..family + 1,
            tables.address() as u64,
            node,
        );
        Ok(())
    }

    pub(super) fn leave(&self, tables: &SharedTables<M>) {
        let key = (tables.family, tables.address() as u64);
        let _node = self.buckets[tables.family % BUCKETS].write().remove(key);
    }
}

impl<M: Machine> Vm<M> {
    /// Passes on each place where the locked `page` may have an entry, until `each` breaks.
    ///
    /// It misses no entry of a file's page. It can miss one of an anonymous page that a racing call
    /// moves or shares, which then still shows in the page's count.
    pub(super) fn each_place(
        &self,
        page: &Handle<M>,
        gather: &mut Gather<M>,
        mut each: impl FnMut(&mut Leaf<M>, usize) -> ControlFlow<()>,
    ) {
        let frame = self.frame_of(page);
        let mut name = frame.name();
        while let Name::Exclusive { table, index } = name {
            self.families.visits.fetch_add(1, Relaxed);
            let leaf = gather.lock(self.frame(table));
            // The page may have been moved or shared before we got the lock.
            if mem::replace(&mut name, frame.name()) == name {
                if let Some(leaf) = leaf {
                    let address = leaf.address_of(index);
                    let _ = each(leaf, address);
                }
                return;
            }
        }
        let mut look = |gather: &mut Gather<M>, tables: &Tables<M>, address: usize| {
            let mut flow = ControlFlow::Continue(());
            self.families.visits.fetch_add(1, Relaxed);
            tables
                .visit(gather, address..address + PAGE_SIZE, |leaf, _| flow = each(leaf, address));
            flow
        };
        if let Name::Shared { family, address } = name {
            let members = gather.read(&self.families.buckets[family % BUCKETS]);
            let _ = members.search(&(family..family + 1), &mut |_, it| look(gather, it, address));
        } else if let Some((inode, index)) = inode_of(page) {
            let views = gather.read(&inode.views);
            let _ = views.tree.search(&(index..index + 1), &mut |_, viewer| {
                look(gather, &viewer.tables, viewer.address_of(index))
            });
        }
    }

    /// Passes on up to `most` entries that map the locked `page`. One may come twice.
    pub(super) fn each_entry(
        &self,
        page: &Handle<M>,
        mut most: u32,
        gather: &mut Gather<M>,
        mut each: impl FnMut(&mut Leaf<M>, usize),
    ) {
        if most == 0 {
            return;
        }
        self.each_place(page, gather, |leaf, address| {
            if leaf.page(address).is_some_and(|mapped| *mapped == *page) {
                each(leaf, address);
                most -= 1;
            }
            match most {
                0 => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            }
        });
    }
}

/// The most entries that `page` can have, if the caller has `ours` of its references.
#[inline]
pub(super) fn entries_of<M: Machine>(page: &Handle<M>, ours: u32) -> u32 {
    page.ref_count().saturating_sub(ours + u32::from(page.location().is_some()))
}

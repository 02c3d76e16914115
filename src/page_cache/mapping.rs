// SPDX-License-Identifier: MIT OR Apache-2.0

//! The heap part of a cache, and the steps that keep its tree and its pages in agreement.

use core::ptr;

use super::owner::{clear_owner, set_owner};
use super::radix::{Spare, Tree, Writer};
use super::CacheError;
use crate::arch::atomic::Ordering::{Acquire, Relaxed};
use crate::page::flags::{DIRTY, TAGGED, WRITEBACK};
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::Section;
use crate::sync::{Rcu, Retired, Waiting};

/// The tree marks a page while it has one of these flags.
const LISTED: u32 = DIRTY | WRITEBACK;

/// What a cache was made with.
pub(super) struct Name<K: Kernel> {
    /// The domain of the mapping, of its tree's nodes and of its readers.
    pub(super) rcu: &'static Rcu<K::Platform>,
    pub(super) id: u64,
    pub(super) swap: bool,
}

/// Invariant: outside the tree's lock, the tree holds exactly the pages whose owner is this
/// mapping, each at its `index`, and a reference to each.
pub(super) struct Mapping<K: Kernel> {
    pub(super) tree: Tree<Page<K>, K::Platform>,
    pub(super) name: Name<K>,
}

/// Holds a mapping's lock. No page in it is frozen, but by this holder.
pub(super) struct Locked<'a, K: Kernel> {
    /// Not a reference: the mapping may be freed as soon as `tree` unlocks.
    mapping: *const Mapping<K>,
    pub(super) tree: Writer<'a, Page<K>, K::Platform>,
    section: &'a Section<K::Platform>,
}

/// Nodes that have left a tree. Drop it outside any section, which queues them to be freed.
pub(super) struct Garbage<K: Kernel> {
    nodes: Retired,
    rcu: Option<&'static Rcu<K::Platform>>,
}

/// Why an insert did not happen.
pub(super) enum Refusal {
    /// A page covers the index that was asked for.
    Present,
    Error(CacheError),
}

impl<K: Kernel> Mapping<K> {
    #[inline]
    pub(super) fn lock<'a>(&'a self, section: &'a Section<K::Platform>) -> Locked<'a, K> {
        Locked { mapping: self, tree: self.tree.write(section), section }
    }

    #[inline]
    pub(super) fn try_lock<'a>(
        &'a self,
        section: &'a Section<K::Platform>,
    ) -> Option<Locked<'a, K>> {
        Some(Locked { mapping: self, tree: self.tree.try_write(section)?, section })
    }

    /// Inserts `page` where it covers `index`, and takes over its reference. If it goes in, it
    /// first loses the flags in `stale`.
    #[inline]
    pub(super) fn insert(
        &self,
        index: usize,
        page: PageHandle<K>,
        stale: u32,
    ) -> Result<(), (Refusal, PageHandle<K>)> {
        let order = page.page().order();
        let first = index >> order << order;
        let mut spare = Spare::new(self.name.rcu);
        loop {
            let needed = {
                let section = Section::enter();
                let mut locked = self.lock(&section);
                match locked.tree.nodes_for(first, order) {
                    Some(needed) if needed > spare.len() => needed,
                    Some(_) if set_owner(page.page(), self, first) => {
                        let page = page.leak();
                        page.take(stale);
                        locked.tree.insert(first, order, page, &mut spare);
                        if page.has(LISTED | TAGGED) {
                            locked.retag(page);
                        }
                        return Ok(());
                    }
                    Some(_) => return Err((Refusal::Error(CacheError::Owned), page)),
                    None if locked.tree.get(index).is_some() => {
                        return Err((Refusal::Present, page))
                    }
                    None => return Err((Refusal::Error(CacheError::Occupied), page)),
                }
            };
            if let Err(error) = spare.fill_to(needed) {
                return Err((Refusal::Error(error.into()), page));
            }
        }
    }
}

impl<K: Kernel> Locked<'_, K> {
    #[inline]
    fn mapping(&self) -> &Mapping<K> {
        // SAFETY: a mapping is not freed while its lock is held.
        unsafe { &*self.mapping }
    }

    /// Makes the tree's mark for `page`, which is here, agree with its flags.
    pub(super) fn retag(&mut self, page: &Page<K>) {
        let tag = |flags| if flags & LISTED != 0 { flags | TAGGED } else { flags & !TAGGED };
        // Acquire: pairs with the release in `Writing::drop`.
        let (Ok(flags) | Err(flags)) = page.flags.fetch_update(Acquire, Relaxed, |f| Some(tag(f)));
        self.tree.mark(page.index.load(Relaxed), page.order(), flags & LISTED != 0);
    }

    /// Takes `page` out. The cache's reference passes to the caller.
    ///
    /// # Safety
    ///
    /// `page` is in this mapping.
    #[inline]
    pub(super) unsafe fn remove(
        &mut self,
        page: &'static Page<K>,
        garbage: &mut Garbage<K>,
    ) -> PageHandle<K> {
        debug_assert!(garbage.rcu.is_none_or(|rcu| ptr::eq(rcu, self.mapping().name.rcu)));
        garbage.rcu = Some(self.mapping().name.rcu);
        self.tree.remove(page.index.load(Relaxed), page.order(), &mut garbage.nodes);
        clear_owner(page, self.section);
        // SAFETY: by the invariant the tree had a reference, and it no longer holds the page.
        unsafe { PageHandle::adopt(page) }
    }

    /// Puts `new` in the place of `old`, which is here and of the same order, once `prepare` has
    /// run. The cache's reference to `old` passes to the caller.
    ///
    /// # Errors
    ///
    /// `new` itself, if it is in a cache already.
    pub(super) fn replace(
        &mut self,
        old: &'static Page<K>,
        new: PageHandle<K>,
        prepare: impl FnOnce(),
    ) -> Result<(), PageHandle<K>> {
        let index = old.index.load(Relaxed);
        if !set_owner(new.page(), self.mapping(), index) {
            return Err(new);
        }
        prepare();
        let new = new.leak();
        self.tree.replace(index, old.order(), new);
        self.retag(new);
        clear_owner(old, self.section);
        Ok(())
    }
}

impl<K: Kernel> Garbage<K> {
    /// For the nodes of one mapping.
    #[inline]
    pub(super) fn new() -> Self {
        Self { nodes: Retired::new(), rcu: None }
    }

    /// Frees the nodes without a grace period.
    ///
    /// # Safety
    ///
    /// Their tree has no lockless reader.
    pub(super) unsafe fn free_now(mut self) {
        if let Some(rcu) = self.rcu.take() {
            // SAFETY: the caller's contract, and that is the nodes' domain.
            unsafe { rcu.free_now(core::mem::take(&mut self.nodes)) };
        }
    }
}

impl<K: Kernel> Drop for Garbage<K> {
    #[inline]
    fn drop(&mut self) {
        if let Some(rcu) = self.rcu {
            rcu.retire(Waiting::Allowed, core::mem::take(&mut self.nodes));
        }
    }
}

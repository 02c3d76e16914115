// SPDX-License-Identifier: MIT OR Apache-2.0

//! The heap part of a cache, and the steps that keep its tree and its pages in agreement.

use core::ptr;

use super::file::Header;
use super::owner::{clear_owner, set_owner};
use super::radix::{Spare, Tree, Writer};
use super::CacheError;
use crate::arch::atomic::Ordering::{Acquire, Relaxed};
use crate::arch::atomic::{AtomicPtr, AtomicUsize};
use crate::page::flags::{DIRTY, TAGGED, WRITEBACK};
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::Section;
use crate::sync::{Line, Rcu, Retired, Waiting};
use crate::Frozen;

/// The tree marks a page while it has one of these flags.
const LISTED: u32 = DIRTY | WRITEBACK;

/// What a cache was made with.
pub(super) struct Name<K: Kernel> {
    /// The domain of the store, of its tree's nodes and of its readers.
    pub(super) rcu: &'static Rcu<K::Platform>,
    pub(super) id: u64,
    pub(super) swap: bool,
}

/// Invariant: outside the tree's lock, the tree holds exactly the pages whose owner is this
/// store, each at its `index`, and a reference to each.
pub(super) struct Store<K: Kernel> {
    pub(super) tree: Tree<Page<K>, K::Platform>,
    pub(super) name: Name<K>,
    /// Null, or the kernel's object, which is ours and from `name.rcu`.
    pub(super) file: AtomicPtr<Header<K::Platform>>,
    /// Away from what lookups read.
    pub(super) counts: Line<Counts>,
}

pub(super) struct Counts {
    /// How many `StoreRef`s there are, the cache's included.
    pub(super) refs: AtomicUsize,
    /// How many writes have failed, and how many of those an `fsync` has reported. Both wrap, and
    /// are under the tree's lock.
    failures: AtomicUsize,
    reported: AtomicUsize,
}

/// Holds a store's lock. No page in it is frozen, but by this holder.
pub(super) struct Locked<'a, K: Kernel> {
    /// Not a reference: the store may be freed as soon as `tree` unlocks.
    store: *const Store<K>,
    pub(super) tree: Writer<'a, Page<K>, K::Platform>,
    section: &'a Section<K::Platform>,
}

/// Nodes that have left a tree. Drop it outside any section, which queues them to be freed.
pub(super) struct Garbage<K: Kernel> {
    nodes: Retired,
    rcu: Option<&'static Rcu<K::Platform>>,
    waiting: Waiting,
}

/// Why an insert did not happen.
pub(super) enum Refusal {
    /// A page covers the index that was asked for.
    Present,
    Error(CacheError),
}

impl<K: Kernel> Store<K> {
    /// An empty store, with its cache's reference.
    pub(super) fn new(name: &Name<K>) -> Self {
        let (failures, reported) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let counts = Line(Counts { refs: AtomicUsize::new(1), failures, reported });
        let file = AtomicPtr::new(ptr::null_mut());
        Self { tree: Tree::new(), name: Name { ..*name }, file, counts }
    }

    /// What the `owner` of its pages is.
    #[inline]
    pub(super) fn address(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }

    #[inline]
    pub(super) fn lock<'a>(&'a self, section: &'a Section<K::Platform>) -> Locked<'a, K> {
        Locked { store: self, tree: self.tree.write(section), section }
    }

    #[inline]
    pub(super) fn try_lock<'a>(
        &'a self,
        section: &'a Section<K::Platform>,
    ) -> Option<Locked<'a, K>> {
        Some(Locked { store: self, tree: self.tree.try_write(section)?, section })
    }

    /// Inserts `page` where it covers `index`, and takes over its reference. If it goes in, it
    /// first loses the flags in `stale`.
    #[inline]
    pub(super) fn insert(
        &self,
        index: usize,
        page: PageHandle<K>,
        stale: u32,
        waiting: Waiting,
    ) -> Result<(), (Refusal, PageHandle<K>)> {
        if page.page().order() == 0 {
            let section = Section::enter();
            let mut locked = self.lock(&section);
            if let Some(vacancy) = locked.tree.vacancy(index) {
                return locked.admit(page, index, stale, |tree, page| tree.occupy(vacancy, page));
            }
        }
        self.insert_with_nodes(index, page, stale, waiting)
    }

    #[inline(never)]
    fn insert_with_nodes(
        &self,
        index: usize,
        page: PageHandle<K>,
        stale: u32,
        waiting: Waiting,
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
                    Some(_) => {
                        return locked.admit(page, first, stale, |tree, page| {
                            tree.insert(first, order, page, &mut spare);
                        });
                    }
                    None if locked.tree.get(index).is_some() => {
                        return Err((Refusal::Present, page))
                    }
                    None => return Err((Refusal::Error(CacheError::Occupied), page)),
                }
            };
            if let Err(error) = spare.fill_to(needed, waiting) {
                return Err((Refusal::Error(error.into()), page));
            }
        }
    }
}

impl<K: Kernel> Locked<'_, K> {
    #[inline]
    fn store(&self) -> &Store<K> {
        // SAFETY: a store is not freed while its lock is held.
        unsafe { &*self.store }
    }

    /// Takes in `page` at `index`, unless it is in a cache already. `publish` puts it in the tree.
    #[inline(always)]
    fn admit(
        &mut self,
        page: PageHandle<K>,
        index: usize,
        stale: u32,
        publish: impl FnOnce(&mut Writer<'_, Page<K>, K::Platform>, &'static Page<K>),
    ) -> Result<(), (Refusal, PageHandle<K>)> {
        if !set_owner(page.page(), self.store().address(), index) {
            return Err((Refusal::Error(CacheError::Owned), page));
        }
        let page = page.leak();
        page.take(stale);
        publish(&mut self.tree, page);
        if page.has(LISTED | TAGGED) {
            self.retag(page);
        }
        Ok(())
    }

    /// Makes the tree's mark for `page`, which is here, agree with its flags.
    pub(super) fn retag(&mut self, page: &Page<K>) {
        let tag = |flags| if flags & LISTED != 0 { flags | TAGGED } else { flags & !TAGGED };
        // Acquire: pairs with the release in `end_write`.
        let (Ok(flags) | Err(flags)) = page.flags.fetch_update(Acquire, Relaxed, |f| Some(tag(f)));
        self.tree.mark(page.index.load(Relaxed), page.order(), flags & LISTED != 0);
    }

    /// Takes `page` out. The cache's reference passes to the caller, who may have `frozen` it.
    ///
    /// # Safety
    ///
    /// `page` is in this store.
    #[inline]
    pub(super) unsafe fn remove(
        &mut self,
        page: &'static Page<K>,
        frozen: Option<&Frozen<'_>>,
        garbage: &mut Garbage<K>,
    ) {
        debug_assert!(garbage.rcu.is_none_or(|rcu| ptr::eq(rcu, self.store().name.rcu)));
        garbage.rcu = Some(self.store().name.rcu);
        self.tree.remove(page.index.load(Relaxed), page.order(), &mut garbage.nodes);
        clear_owner(page, frozen, self.section);
    }

    /// Records a failed write, for the next `fsync`.
    pub(super) fn note_failure(&mut self) {
        let failures = &self.store().counts.failures;
        failures.store(failures.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// How many failures have been reported.
    pub(super) fn reported(&self) -> usize {
        self.store().counts.reported.load(Relaxed)
    }

    /// Counts every failure so far as reported, and returns how many that makes.
    pub(super) fn report_failures(&mut self) -> usize {
        let counts = &self.store().counts;
        counts.reported.store(counts.failures.load(Relaxed), Relaxed);
        self.reported()
    }

    /// Puts `new` in the place of `old`, which is here and of the same order, once `prepare` has
    /// run. The cache's reference to `old` passes to the caller.
    ///
    /// # Errors
    ///
    /// `new` itself, if it is in a cache already.
    pub(super) fn replace(
        &mut self,
        (old, frozen): (&'static Page<K>, &Frozen<'_>),
        new: PageHandle<K>,
        prepare: impl FnOnce(),
    ) -> Result<(), PageHandle<K>> {
        let index = old.index.load(Relaxed);
        if !set_owner(new.page(), self.store().address(), index) {
            return Err(new);
        }
        prepare();
        let new = new.leak();
        self.tree.replace(index, old.order(), new);
        self.retag(new);
        clear_owner(old, Some(frozen), self.section);
        Ok(())
    }
}

impl<K: Kernel> Garbage<K> {
    /// For the nodes of one store.
    #[inline]
    pub(super) fn new(waiting: Waiting) -> Self {
        Self { nodes: Retired::new(), rcu: None, waiting }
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
            rcu.retire(self.waiting, core::mem::take(&mut self.nodes));
        }
    }
}

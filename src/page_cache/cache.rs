// SPDX-License-Identifier: MIT OR Apache-2.0

//! A cache's life: making it, inserting into it and dropping it.

use core::fmt;
use core::ptr::{self, NonNull};

use super::home::StoreRef;
use super::owner::is_owner;
use super::store::{Garbage, Name, Refusal, Store};
use super::{CacheError, InsertError};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicPtr};
use crate::arch::{cmpxchg_release, smp_load_acquire};
use crate::page::{release_pages, Kernel, LockedPage, PageHandle};
use crate::platform::{insist, Section, CHUNK};
use crate::sync::{NoMemory, Rcu, Waiting};

/// The cached pages of one file, by index.
///
/// It allocates nothing until its first insert. A dense file then costs under 9 bytes a page. A
/// compound page starts at a multiple of its size, and is found by any index that it covers.
///
/// Dropping it lets go of every page, dirty or locked or not, and waits for neither readers nor
/// I/O. [`truncate`](Self::truncate) first, to wait for I/O that is under way.
#[doc(alias("address_space", "i_pages"))]
pub struct PageCache<K: Kernel> {
    /// Null, or from `name.rcu` with one reference for us. Pages point at it, so it cannot move with the cache.
    store: AtomicPtr<Store<K>>,
    name: Name<K>,
}

impl<K: Kernel> PageCache<K> {
    const_fn! {
        /// An empty cache whose memory comes from `rcu`. `id` is the kernel's name for the file,
        /// such as its inode number, and comes back in each [`Location`](super::Location).
        pub const fn new(rcu: &'static Rcu<K::Platform>, id: u64) -> Self {
            Self::named(Name { rcu, id, swap: false })
        }
    }

    const_fn! {
        pub(super) const fn named(name: Name<K>) -> Self {
            Self { store: AtomicPtr::new(ptr::null_mut()), name }
        }
    }

    /// The number that the cache was made with.
    #[inline]
    pub fn id(&self) -> u64 {
        self.name.id
    }

    /// How many frames are cached just now.
    pub fn frames(&self) -> usize {
        self.store().map_or(0, |store| store.lock(&Section::enter()).tree.covered())
    }

    /// Whether no page is cached just now.
    pub fn is_empty(&self) -> bool {
        self.frames() == 0
    }

    /// Whether `page` is in this cache and covers `index`. After waiting for a page's lock, ask
    /// this to learn whether it was truncated meanwhile; the lock then keeps it so.
    #[inline]
    pub fn holds(&self, index: usize, page: &LockedPage<K>) -> bool {
        let (page, order) = (page.page(), page.page().order());
        let owned = |store: &Store<K>| is_owner(page, store.address());
        self.store().is_some_and(owned) && page.index.load(Relaxed) >> order == index >> order
    }

    #[inline]
    pub(super) fn store(&self) -> Option<&Store<K>> {
        // Acquire: pairs with the release in `create_store`.
        // SAFETY: a store lives until the cache is dropped.
        unsafe { smp_load_acquire(&self.store).as_ref() }
    }

    #[inline]
    pub(super) fn store_or_create(&self, waiting: Waiting) -> Result<&Store<K>, NoMemory> {
        loop {
            match self.store() {
                Some(store) => return Ok(store),
                None => self.create_store(waiting)?,
            }
        }
    }

    #[cold]
    fn create_store(&self, waiting: Waiting) -> Result<(), NoMemory> {
        let rcu = self.name.rcu;
        let fresh = rcu.allocate(waiting, || Store::new(&self.name))?;
        // Release: pairs with the acquire in `store`.
        if cmpxchg_release(&self.store, ptr::null_mut(), fresh.as_ptr()).is_err() {
            // SAFETY: another CPU was first, so nobody has seen ours.
            unsafe { rcu.deallocate(fresh) };
        }
        Ok(())
    }

    /// Caches `page` at `index`, and takes over the handle. Its flags stay as they are: a page that
    /// is not up to date is a placeholder, which [`get_or_fill`](Self::get_or_fill) fills.
    ///
    /// # Errors
    ///
    /// [`Misaligned`](CacheError::Misaligned), [`Occupied`](CacheError::Occupied),
    /// [`Owned`](CacheError::Owned) or [`NoMemory`](CacheError::NoMemory), with the page.
    #[inline]
    #[doc(alias("add_to_page_cache", "filemap_add_folio"))]
    pub fn insert(&self, index: usize, page: PageHandle<K>) -> Result<(), InsertError<K>> {
        if index.trailing_zeros() < page.page().order() {
            return Err(InsertError { error: CacheError::Misaligned, page });
        }
        match self.store_or_create(Waiting::Allowed) {
            Ok(store) => {
                store.insert(index, page, 0, Waiting::Allowed).map_err(|(refusal, page)| {
                    match refusal {
                        Refusal::Present => InsertError { error: CacheError::Occupied, page },
                        Refusal::Error(error) => InsertError { error, page },
                    }
                })
            }
            Err(error) => Err(InsertError { error: error.into(), page }),
        }
    }
}

impl<K: Kernel> Drop for PageCache<K> {
    fn drop(&mut self) {
        let Some(owned) = NonNull::new(self.store.load(Relaxed)) else { return };
        // SAFETY: the field's invariant. Readers borrow the cache. Others come by way of a page,
        // and none leads here once we have held the lock and found the tree empty.
        let store = unsafe { StoreRef::adopt(owned) };
        let mut more = true;
        insist(|| {
            while more {
                let (mut pages, mut garbage) =
                    ([const { None }; CHUNK], Garbage::new(Waiting::Forbidden));
                {
                    let section = Section::enter();
                    let mut locked = store.lock(&section);
                    for handle in &mut pages {
                        let Some((_, page)) = locked.tree.first_in((0, usize::MAX)) else { break };
                        // SAFETY: the page is in this store, whose reference to it we take over.
                        unsafe {
                            locked.remove(page, None, &mut garbage);
                            *handle = Some(PageHandle::adopt(page));
                        }
                    }
                    more = locked.tree.covered() != 0;
                }
                // SAFETY: lockless readers borrow the cache.
                unsafe { garbage.free_now() };
                release_pages(pages.into_iter().flatten());
            }
        });
        drop(store);
        // Earlier removals may have left nodes waiting.
        let _ = self.name.rcu.try_synchronize();
    }
}

impl<K: Kernel> fmt::Debug for PageCache<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageCache").field("id", &self.id()).field("frames", &self.frames()).finish()
    }
}

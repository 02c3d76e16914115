// SPDX-License-Identifier: MIT OR Apache-2.0

//! A cache's life: making it, inserting into it and dropping it.

use core::fmt;
use core::ptr::{self, NonNull};

use super::mapping::{Garbage, Mapping, Name, Refusal};
use super::owner::is_owner;
use super::radix::Tree;
use super::{CacheError, InsertError};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicPtr};
use crate::arch::{cmpxchg_release, smp_load_acquire};
use crate::page::{release_pages, Kernel, LockedPage, PageHandle};
use crate::platform::{Section, CHUNK};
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
    /// Null, or from `name.rcu` and ours. Pages point at it, so it cannot move with the cache.
    mapping: AtomicPtr<Mapping<K>>,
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
            Self { mapping: AtomicPtr::new(ptr::null_mut()), name }
        }
    }

    /// The number that the cache was made with.
    #[inline]
    pub fn id(&self) -> u64 {
        self.name.id
    }

    /// How many frames are cached just now.
    pub fn frames(&self) -> usize {
        self.mapping().map_or(0, |mapping| mapping.lock(&Section::enter()).tree.covered())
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
        let owned = |mapping| is_owner(page, mapping);
        self.mapping().is_some_and(owned) && page.index.load(Relaxed) >> order == index >> order
    }

    #[inline]
    pub(super) fn mapping(&self) -> Option<&Mapping<K>> {
        // Acquire: pairs with the release in `create_mapping`.
        // SAFETY: a mapping lives until the cache is dropped.
        unsafe { smp_load_acquire(&self.mapping).as_ref() }
    }

    #[inline]
    pub(super) fn mapping_or_create(&self) -> Result<&Mapping<K>, NoMemory> {
        loop {
            match self.mapping() {
                Some(mapping) => return Ok(mapping),
                None => self.create_mapping()?,
            }
        }
    }

    #[cold]
    fn create_mapping(&self) -> Result<(), NoMemory> {
        let rcu = self.name.rcu;
        let fresh = rcu.allocate(Waiting::Allowed, || Mapping {
            tree: Tree::new(),
            name: Name { ..self.name },
        })?;
        // Release: pairs with the acquire in `mapping`.
        if cmpxchg_release(&self.mapping, ptr::null_mut(), fresh.as_ptr()).is_err() {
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
        match self.mapping_or_create() {
            Ok(mapping) => {
                mapping.insert(index, page, 0).map_err(|(refusal, page)| match refusal {
                    Refusal::Present => InsertError { error: CacheError::Occupied, page },
                    Refusal::Error(error) => InsertError { error, page },
                })
            }
            Err(error) => Err(InsertError { error: error.into(), page }),
        }
    }
}

impl<K: Kernel> Drop for PageCache<K> {
    fn drop(&mut self) {
        let Some(owned) = NonNull::new(self.mapping.load(Relaxed)) else { return };
        // SAFETY: the mapping is live until the end of this function.
        let mapping = unsafe { owned.as_ref() };
        let mut more = true;
        while more {
            let (mut pages, mut garbage) = ([const { None }; CHUNK], Garbage::new());
            {
                let section = Section::enter();
                let mut locked = mapping.lock(&section);
                for handle in &mut pages {
                    let Some((_, page)) = locked.tree.first_in((0, usize::MAX), false) else {
                        break;
                    };
                    // SAFETY: the page is in this mapping.
                    *handle = Some(unsafe { locked.remove(page, &mut garbage) });
                }
                more = locked.tree.covered() != 0;
            }
            // SAFETY: lockless readers borrow the cache.
            unsafe { garbage.free_now() };
            release_pages(pages.into_iter().flatten());
        }
        // SAFETY: readers borrow the cache. Others come by way of a page, and no page leads here
        // any more: we have held the lock since the last of them let go of it.
        unsafe { self.name.rcu.deallocate(owned) };
        // Earlier removals may have left nodes waiting.
        let _ = self.name.rcu.try_synchronize();
    }
}

impl<K: Kernel> fmt::Debug for PageCache<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageCache").field("id", &self.id()).field("frames", &self.frames()).finish()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The kernel's own object for a file, which a hook finds from any of its pages.

use core::any::Any;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use core::{fmt, mem};

use super::home::StoreRef;
use super::store::Store;
use super::{AttachError, CacheError, PageCache};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::{cmpxchg_release, smp_load_acquire};
use crate::page::{Kernel, PageHandle};
use crate::sync::{Rcu, Waiting};
use crate::Platform;

/// What a store knows of its object, whatever the type. It starts an [`Attached`].
pub(super) struct Header<P: Platform> {
    as_any: unsafe fn(NonNull<Self>) -> NonNull<dyn Any>,
    free: unsafe fn(NonNull<Self>, &Rcu<P>),
}

#[repr(C)]
struct Attached<T, P: Platform> {
    header: Header<P>,
    /// An `Option<T>`, so that a refusal can take it back.
    file: Option<T>,
}

impl<T: 'static, P: Platform> Attached<T, P> {
    const HEADER: Header<P> = Header {
        // SAFETY: the caller passes the header of a live `Self`.
        as_any: |header| NonNull::from(unsafe { &header.cast::<Self>().as_ref().file }),
        // SAFETY: the caller passes one that it owns, with the domain that allocated it.
        free: |header, rcu| unsafe { rcu.deallocate(header.cast::<Self>()) },
    };
}

impl<K: Kernel> Store<K> {
    fn file<T: 'static>(&self) -> Option<&T> {
        // Acquire: pairs with the release in `attach`.
        let header = NonNull::new(smp_load_acquire(&self.file))?;
        // SAFETY: the object is the store's, and stays unchanged until that is dropped.
        let any = unsafe { (header.as_ref().as_any)(header).as_ref() };
        any.downcast_ref::<Option<T>>()?.as_ref()
    }
}

impl<K: Kernel> Drop for Store<K> {
    fn drop(&mut self) {
        if let Some(header) = NonNull::new(self.file.load(Relaxed)) {
            // SAFETY: the object is the store's, and from its domain.
            unsafe { (header.as_ref().free)(header, self.name.rcu) };
        }
    }
}

impl<K: Kernel> PageCache<K> {
    /// Gives the cache the kernel's object for its file, which [`PageHandle::file`] then finds from
    /// any of its pages. An object that owns the cache must be attached through a weak pointer.
    ///
    /// It is dropped with the cache, or later with the last [`FileRef`] or by a reclaim that was
    /// under way. So its `Drop` must keep the rules of [`ReclaimHooks`](super::ReclaimHooks).
    ///
    /// # Errors
    ///
    /// [`Occupied`](CacheError::Occupied) if the cache has one already, or
    /// [`NoMemory`](CacheError::NoMemory), with the object.
    pub fn attach<T: Send + Sync + 'static>(&self, file: T) -> Result<(), AttachError<T>> {
        let empty = || Attached { header: Attached::<T, K::Platform>::HEADER, file: None };
        let room = self
            .store_or_create(Waiting::Allowed)
            .and_then(|store| Ok((store, store.name.rcu.allocate(Waiting::Allowed, empty)?)));
        let (store, mut object) = match room {
            Ok(room) => room,
            Err(error) => return Err(AttachError { error: error.into(), file }),
        };
        // SAFETY: the object is fresh.
        unsafe { object.as_mut() }.file = Some(file);
        // Release: pairs with the acquire in `Store::file`.
        if cmpxchg_release(&store.file, ptr::null_mut(), object.as_ptr().cast()).is_ok() {
            return Ok(());
        }
        // SAFETY: nobody else has seen it.
        let file = unsafe {
            let file = mem::take(&mut object.as_mut().file);
            store.name.rcu.deallocate(object);
            file
        };
        file.map_or(Ok(()), |file| Err(AttachError { error: CacheError::Occupied, file }))
    }

    /// The [attached](Self::attach) object, if there is one and it is a `T`.
    pub fn file<T: 'static>(&self) -> Option<&T> {
        self.store()?.file()
    }
}

/// The object that is [attached](PageCache::attach) to a cache. It outlives that cache if need be.
///
/// Dropping it may free memory, so an interrupt may not use one.
pub struct FileRef<K: Kernel, T> {
    file: NonNull<T>,
    _store: StoreRef<K>,
}

// SAFETY: it is a shared reference to a `T`, which it may drop.
unsafe impl<K: Kernel, T: Send + Sync> Send for FileRef<K, T> {}
// SAFETY: as for `Send`.
unsafe impl<K: Kernel, T: Send + Sync> Sync for FileRef<K, T> {}

impl<K: Kernel> PageHandle<K> {
    /// The object of the cache that the page is in just now, if it has one and that is a `T`.
    ///
    /// # Panics
    ///
    /// If forgotten references have filled the count.
    #[doc(alias = "folio_inode")]
    pub fn file<T: 'static>(&self) -> Option<FileRef<K, T>> {
        let (store, _) = StoreRef::of(self)?;
        Some(FileRef { file: NonNull::from(store.file::<T>()?), _store: store })
    }
}

impl<K: Kernel, T> Deref for FileRef<K, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: our reference keeps the store, which keeps its object.
        unsafe { self.file.as_ref() }
    }
}

impl<K: Kernel, T: fmt::Debug> fmt::Debug for FileRef<K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

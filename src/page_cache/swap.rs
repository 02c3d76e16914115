// SPDX-License-Identifier: MIT OR Apache-2.0

//! Anonymous pages on their way to or from swap.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Deref;

use super::store::Name;
use super::{CacheError, PageCache};
use crate::arch::atomic::const_fn;
use crate::page::{Kernel, LockedPage};
use crate::sync::Rcu;

/// A [`PageCache`] whose indices are the slots of one swap device. The kernel allocates those.
///
/// Reclaim puts a page here with [`add`](Self::add), writes it out and evicts it. A fault on its
/// slot calls [`get_or_fill`](PageCache::get_or_fill), and so finds the page if it is still here.
/// [`remove`](PageCache::remove) the page before its slot is reused.
pub struct SwapCache<K: Kernel>(PageCache<K>);

impl<K: Kernel> SwapCache<K> {
    const_fn! {
        /// An empty cache whose memory comes from `rcu`. `id` is the kernel's name for the device.
        pub const fn new(rcu: &'static Rcu<K::Platform>, id: u64) -> Self {
            Self(PageCache::named(Name { rcu, id, swap: true }))
        }
    }

    /// Gives the anonymous `page` the fresh `slot`. The page is then up to date, and dirty since
    /// the slot does not hold its data yet.
    ///
    /// # Errors
    ///
    /// As [`PageCache::insert`], or [`Overflow`](CacheError::Overflow).
    #[doc(alias = "add_to_swap_cache")]
    pub fn add(&self, slot: usize, page: &LockedPage<K>) -> Result<(), CacheError> {
        self.insert(slot, page.try_clone().map_err(|_| CacheError::Overflow)?)?;
        // The lock keeps eviction and fills away until both flags are set.
        page.mark_dirty();
        page.mark_uptodate();
        Ok(())
    }
}

impl<K: Kernel> Deref for SwapCache<K> {
    type Target = PageCache<K>;

    #[inline]
    fn deref(&self) -> &PageCache<K> {
        &self.0
    }
}

impl<K: Kernel> fmt::Debug for SwapCache<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SwapCache").field(&self.0).finish()
    }
}

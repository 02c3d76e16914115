// SPDX-License-Identifier: MIT OR Apache-2.0

//! What reclaim asks of the kernel.

use crate::page::{Kernel, LockedPage};
use crate::page_cache::{Location, PendingWrite};

/// What [`Lru::reclaim`](crate::lru::Lru::reclaim) asks of the kernel, in this order for each page.
///
/// Each hook runs with the page locked and interrupts as the caller had them, and may sleep. It must
/// not wait for another page's lock, or for a lock whose holder may be reclaiming.
pub trait ReclaimHooks<K: Kernel> {
    /// Whether to work on up to 32 locked pages at once. The default is `false`: each page is
    /// finished before the next is begun, in the LRU's order.
    ///
    /// In batches, all are unmapped before one [`flush`](Self::flush). A call also frees clean pages
    /// first: one that needs a write or a swap slot waits until the inactive list has no more of
    /// those or the call has enough, and is then taken through the hooks from the start.
    fn batches(&self) -> bool {
        false
    }

    /// Whether the hardware has seen an access since the last call, which spares the page. Clear
    /// the accessed bits here. The default is `false`.
    fn was_accessed(&mut self, page: &LockedPage<K>) -> bool {
        let _ = page;
        false
    }

    /// The page is in no cache. If it is anonymous memory, and not a truncated page that someone
    /// still holds, give it a slot with [`SwapCache::add`](crate::page_cache::SwapCache::add). The
    /// default leaves it in memory.
    fn add_to_swap(&mut self, page: &LockedPage<K>) {
        let _ = page;
    }

    /// Removes the page from every page table and TLB, drops the references that those held, and
    /// calls [`mark_dirty`](crate::page::PageHandle::mark_dirty) if it was written through one. It
    /// may leave all but the page tables to [`flush`](Self::flush). The default does nothing.
    fn unmap(&mut self, page: &LockedPage<K>, at: Location) {
        let _ = (page, at);
    }

    /// Follows the calls of [`unmap`](Self::unmap) for a batch, before any of its pages is written
    /// or freed. Flush the TLBs, and then drop the references that `unmap` has kept. The default
    /// does nothing.
    fn flush(&mut self) {}

    /// Whether this caller can write the dirty page now. Say no if it holds a lock that the file
    /// system would need. That is no failure, and the page is soon offered again. The default is
    /// `true`.
    fn may_write(&mut self, page: &LockedPage<K>, at: Location) -> bool {
        let _ = (page, at);
        true
    }

    /// Starts I/O that completes later, with no further help from the caller. Or it hands the write
    /// back, as the default does, for [`write_back`](Self::write_back) to do at once.
    fn start_write(&mut self, write: PendingWrite<K>) -> Option<PendingWrite<K>> {
        Some(write)
    }

    /// Writes the frames to `at`, and says whether that worked. If not, the page stays dirty.
    fn write_back(&mut self, page: &LockedPage<K>, at: Location) -> bool;
}

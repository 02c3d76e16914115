// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the crate records about one frame.

use core::cell::UnsafeCell;
use core::{fmt, ptr};

use super::flags::ORDER_SHIFT;
use super::{FrameTable, Kernel};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicPtr, AtomicU32, AtomicUsize};
use crate::lru::PlaceCell;
use crate::{ListHead, PageRef};

/// The descriptor of one frame: a 64-byte cache line, which has room for 8 bytes of the kernel's
/// own data. More data takes further lines.
///
/// It is used through a [`PageHandle`](super::PageHandle).
#[repr(C, align(64))]
#[doc(alias = "folio")]
pub struct Page<K: Kernel> {
    /// First, so that a node's address is its page's.
    pub(crate) node: ListHead,
    /// The handles, a cache's included. An LRU holds none. Zero in a tail.
    pub(crate) refs: PageRef,
    pub(crate) flags: AtomicU32,
    pub(crate) place: PlaceCell<K>,
    /// The cache that the page is in, and where. The cache's module gives these their meaning.
    pub(crate) owner: AtomicPtr<()>,
    pub(crate) index: AtomicUsize,
    /// The `&'static` table that this life of the page was claimed from.
    pub(super) table: AtomicPtr<FrameTable<K>>,
    /// Shared by the handles. Only a claimer or a freezer, when there is no other, may change it.
    pub(super) data: UnsafeCell<K::PageData>,
}

// SAFETY: all fields but `data` are atomics, and `PageData` is `Send` and `Sync`.
unsafe impl<K: Kernel> Sync for Page<K> {}

impl<K: Kernel> Page<K> {
    const_fn! {
        /// The descriptor of a free frame. If `data` is all zero bytes, so is the descriptor.
        pub const fn new(data: K::PageData) -> Self {
            Self {
                node: ListHead::new(),
                refs: PageRef::new(0),
                flags: AtomicU32::new(0),
                place: PlaceCell::new(),
                owner: AtomicPtr::new(ptr::null_mut()),
                index: AtomicUsize::new(0),
                table: AtomicPtr::new(ptr::null_mut()),
                data: UnsafeCell::new(data),
            }
        }
    }

    /// Whether any of `flags` is set. The load orders nothing.
    #[inline]
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.flags.load(Relaxed) & flags != 0
    }

    /// Clears `flag` and says whether it was set, without a write if it was not.
    #[inline]
    pub(crate) fn take(&self, flag: u32) -> bool {
        self.has(flag) && self.flags.fetch_and(!flag, Relaxed) & flag != 0
    }

    #[inline]
    pub(crate) fn order(&self) -> u32 {
        self.flags.load(Relaxed) >> ORDER_SHIFT
    }

    #[inline]
    pub(crate) fn frames(&self) -> usize {
        1 << self.order()
    }

    /// The node, as a pointer that [`of_node`](Self::of_node) can turn back.
    #[inline]
    pub(crate) fn node_ptr(&'static self) -> *const ListHead {
        ptr::from_ref(self).cast()
    }

    /// # Safety
    ///
    /// `node` comes from [`node_ptr`](Self::node_ptr) on a `Page<K>`.
    #[inline]
    pub(crate) unsafe fn of_node(node: *const ListHead) -> &'static Self {
        // SAFETY: this undoes `node_ptr`.
        unsafe { &*node.cast() }
    }

    /// # Safety
    ///
    /// The caller has a reference to the page, or has put the last one and not yet released it.
    #[inline]
    pub(super) unsafe fn table(&self) -> &'static FrameTable<K> {
        // SAFETY: the claim stored this before it published the first reference.
        unsafe { &*self.table.load(Relaxed) }
    }
}

impl<K: Kernel<PageData: Default>> Default for Page<K> {
    fn default() -> Self {
        Self::new(K::PageData::default())
    }
}

impl<K: Kernel> fmt::Debug for Page<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Page").field("refs", &self.refs).finish_non_exhaustive()
    }
}

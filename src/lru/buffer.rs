// SPDX-License-Identifier: MIT OR Apache-2.0

//! What each CPU keeps of an LRU: its add buffers and its share of the counts.

use super::counts::Counts;
use super::place::{Place, Stage};
use super::{Lru, LruError, LruList};
use crate::arch::atomic::{const_fn, MODELLED};
use crate::intrusive::raw::Ring;
use crate::page::{Kernel, Page, PageHandle};
use crate::platform::Section;
use crate::sync::{slot_of, SpinLock, SLOTS};

/// A buffer joins its list when it has this many pages.
const BUFFER: usize = if MODELLED { 3 } else { 31 };

pub(super) struct CpuSlot<K: Kernel> {
    /// Invariant: each holds the pages whose place is `Buffered` for its list, with this slot's
    /// tag. It is locked before the lists. Other CPUs come only to drain it or to take a page out.
    buffers: SpinLock<[Ring; 2], K::Platform>,
    pub(super) counts: [Counts; 2],
}

impl<K: Kernel> CpuSlot<K> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                buffers: SpinLock::new([Ring::new(), Ring::new()]),
                counts: [Counts::new(), Counts::new()],
            }
        }
    }
}

impl<K: Kernel> Lru<K> {
    /// Adds `page` at the hot end of the inactive list, by way of this CPU's buffer.
    ///
    /// # Errors
    ///
    /// [`LruError::Linked`] if it is on any LRU, or isolated from one.
    #[inline(always)]
    #[doc(alias = "lru_cache_add")]
    pub fn add(&'static self, page: &PageHandle<K>) -> Result<(), LruError> {
        self.add_to(page, LruList::Inactive)
    }

    /// As [`add`](Self::add), to either list.
    ///
    /// # Errors
    ///
    /// As [`add`](Self::add).
    #[inline(always)]
    pub fn add_to(&'static self, page: &PageHandle<K>, list: LruList) -> Result<(), LruError> {
        let section = Section::enter_unwinding();
        self.buffer(page.page(), false, list, &section)?;
        page.cull(&section);
        Ok(())
    }

    /// Puts `page` in this CPU's buffer if it is `ours`, that is moving in our hands, or on no LRU.
    #[inline(always)]
    pub(super) fn buffer(
        &'static self,
        page: &'static Page<K>,
        ours: bool,
        list: LruList,
        section: &Section<K::Platform>,
    ) -> Result<(), LruError> {
        let slot = self.cpus.get(section.cpu());
        let place = Place::new(self, list, Stage::Buffered, slot_of::<SLOTS>(section.cpu()));
        let buffer = &mut slot.buffers.lock(section)[list as usize];
        if !page.place.assign(ours, place) {
            return Err(LruError::Linked);
        }
        slot.counts[list as usize].buffered(page.frames());
        // SAFETY: the place gives the node to this buffer, and we have the buffer's lock.
        unsafe {
            buffer.push_front(page.node_ptr());
            if buffer.len() == BUFFER {
                self.link_hot(buffer.take(), list, section);
            }
        }
        Ok(())
    }

    /// Takes `page` out of its buffer and gives it the place `then`, unless it is no longer at the
    /// buffered `place`.
    #[inline]
    pub(super) fn unbuffer(
        &self,
        page: &'static Page<K>,
        place: Place<K>,
        then: Option<Place<K>>,
        section: &Section<K::Platform>,
    ) -> bool {
        let mut buffers = self.cpus.at(place.tag()).buffers.lock(section);
        let here = page.place.get() == Some(place);
        if here {
            // SAFETY: by the invariant, the page is in this buffer.
            unsafe { buffers[place.list() as usize].remove(page.node_ptr()) };
            page.place.set(then);
        }
        here
    }

    /// Moves the pages in every CPU's buffers to their lists, where isolation can find them.
    #[doc(alias = "lru_add_drain_all")]
    pub fn drain(&'static self) {
        for slot in self.cpus.iter() {
            let section = Section::enter_unwinding();
            let mut buffers = slot.buffers.lock(&section);
            for (buffer, list) in buffers.iter_mut().zip([LruList::Inactive, LruList::Active]) {
                if buffer.len() != 0 {
                    // SAFETY: the invariant, and we have the buffer's lock.
                    unsafe { self.link_hot(buffer.take(), list, &section) };
                }
            }
        }
    }

    /// Whether any page is on `list` or in its buffers. One that stays there meanwhile is found,
    /// which the counts cannot promise.
    pub(super) fn has_pages(&'static self, list: LruList, section: &Section<K::Platform>) -> bool {
        self.cpus.iter().any(|slot| slot.buffers.lock(section)[list as usize].len() != 0)
            || !self.exclusive(section).is_empty(list)
    }
}

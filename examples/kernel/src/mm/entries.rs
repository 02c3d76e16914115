// SPDX-License-Identifier: MIT OR Apache-2.0

//! What each address holds, and the way back from a page to its addresses.
//!
//! The hardware's entry is only a cache of an [`Entry`]: it may be revoked at any time, and the
//! next fault restores it.

use super::disk::{FREE_SLOTS, SWAP};
use super::frames::{self, LockedPage, Page};
use super::{tlb, Board, Error};
use crate::check::chaos::{self, Sabotage};
use board::mmu::{self, PAGES, PAGE_SIZE};
use core::mem;
use core::ops::Range;
use smp_mm::sync::VmLock;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Entry {
    /// The mapped page. Whoever takes it out keeps a reference until the TLBs are flushed.
    pub page: Option<Page>,
    /// Anonymous memory keeps a swap slot from its first reclaim until it is unmapped.
    pub slot: Option<usize>,
}

static ENTRIES: [VmLock<Entry, Board>; PAGES] =
    [const { VmLock::new(Entry { page: None, slot: None }) }; PAGES];

fn entry(address: usize) -> &'static VmLock<Entry, Board> {
    &ENTRIES[mmu::page_of(address)]
}

/// The entry of `address` as it is just now.
pub(super) fn peek(address: usize) -> Entry {
    entry(address).read().clone()
}

/// Maps `page` at `address`, unless the entry has changed since it was `seen`.
pub(super) fn install(
    address: usize,
    seen: &Entry,
    page: &LockedPage,
    writable: bool,
) -> Result<(), Error> {
    let mut addresses = page.data().write();
    if !addresses.contains(&address) {
        addresses.try_reserve(1).map_err(|_| Error::NoMemory)?;
        addresses.push(address);
    }
    let mut entry = entry(address).write();
    if *entry != *seen {
        return Err(Error::Busy);
    }
    entry.page = Some(Page::clone(page));
    mmu::map(address, frames::memory(page), writable);
    mmu::flush(address);
    Ok(())
}

/// Calls `visit` on each entry that maps `page`. The page's list may name others, since [`clear`]
/// leaves it alone.
fn for_each_mapping(page: &LockedPage, mut visit: impl FnMut(usize, &mut Entry)) {
    for &address in page.data().read().iter() {
        let mut entry = entry(address).write();
        if entry.page.as_ref() == Some(page) {
            visit(address, &mut entry);
        }
    }
}

/// Gives the anonymous `page` a swap slot, if it is still mapped and there is room.
pub(super) fn add_to_swap(page: &LockedPage) {
    for_each_mapping(page, |_, entry| {
        let Some(slot) = FREE_SLOTS.lock().pop() else { return };
        match SWAP.add(slot, page) {
            Ok(()) => entry.slot = Some(slot),
            Err(_) => FREE_SLOTS.lock().push(slot),
        }
    });
}

/// Takes the cached `page` out of every entry. Call [`tlb::flush`] before it is unlocked.
pub(super) fn unmap_page(page: &LockedPage) {
    for_each_mapping(page, |address, entry| {
        tlb::clear(address);
        entry.page = None;
    });
}

/// Empties the entries of `range`, whose VMA is write-locked.
pub(super) fn clear(range: Range<usize>) {
    tlb::revoke(range.clone());
    for address in range.step_by(PAGE_SIZE) {
        let Entry { page, slot } = mem::take(&mut *entry(address).write());
        if chaos::strikes_once(Sabotage::Leak, page.is_some()) {
            mem::forget(page);
        }
        if let Some(slot) = slot {
            // This waits for a write to the slot that is under way. The page may be gone already.
            let _ = SWAP.remove(slot);
            FREE_SLOTS.lock().push(slot);
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The frame pool: its memory, its descriptors, its free list and its LRU.

use super::{Board, Error};
use crate::check::chaos::{self, Failure};
use crate::check::counts::{count, Event};
use alloc::vec::Vec;
use board::mmu::Frame;
use core::sync::atomic::Ordering::Relaxed;
use smp_mm::lru::{History, Lru};
use smp_mm::page::{self, FrameTable, Frames, Kernel};
use smp_mm::sync::{IrqMutex, VmLock};

/// The frames in the pool, numbered from 0.
pub const FRAMES: usize = 256;

/// A reference to a page of the pool.
pub type Page = page::PageHandle<Pool>;
/// The same, with the page's lock.
pub type LockedPage = page::LockedPage<Pool>;

/// The frame allocator. Its list has room for every frame, so an interrupt may release one.
pub struct Pool(IrqMutex<Vec<usize>, Board>);

impl Kernel for Pool {
    type Platform = Board;
    /// The addresses at which the page may be mapped. It is used only under the page's lock.
    type PageData = VmLock<Vec<usize>, Board>;

    fn release(&self, frames: Frames) {
        self.0.lock().push(frames.pfn());
        count(Event::Release);
    }
}

static RAM: [Frame; FRAMES] = [const { Frame::new() }; FRAMES];
static PAGES: [page::Page<Pool>; FRAMES] =
    [const { page::Page::new(VmLock::new(Vec::new())) }; FRAMES];
static HISTORY: [History; FRAMES] = [const { History::new() }; FRAMES];

/// The descriptors of the pool.
pub static TABLE: FrameTable<Pool> = FrameTable::new(Pool(IrqMutex::new(Vec::new())), 0, &PAGES);
/// Every page that holds data, file and anonymous alike.
pub static LRU: Lru<Pool> = Lru::adaptive(&HISTORY);

pub(super) fn init() {
    *TABLE.kernel().0.lock() = TABLE.pfns().collect();
}

/// How many frames are free.
pub fn free() -> usize {
    TABLE.kernel().0.lock().len()
}

/// A free frame, with whatever its last user left in it. It never reclaims.
pub(super) fn allocate() -> Result<Page, Error> {
    chaos::inject(Failure::Frame)?;
    let pfn = TABLE.kernel().0.lock().pop().ok_or(Error::NoFrame)?;
    Ok(TABLE.claim_with(pfn, 0, VmLock::default()).expect("a listed frame is free"))
}

/// The memory of `page`.
pub(super) fn memory(page: &Page) -> &'static Frame {
    &RAM[page.pfn()]
}

pub(super) fn copy(from: &Frame, to: &Frame) {
    from.0.iter().zip(&to.0).for_each(|(from, to)| to.store(from.load(Relaxed), Relaxed));
}

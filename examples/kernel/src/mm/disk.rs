// SPDX-License-Identifier: MIT OR Apache-2.0

//! A RAM disk with one file and a swap area, and the cache of each.

use super::frames::{self, LockedPage, Pool};
use super::{Board, Error, RCU};
use crate::check::chaos::{self, Failure, Sabotage};
use crate::check::counts::{count, Event};
use alloc::vec::Vec;
use board::mmu::Frame;
use smp_mm::page_cache::{Location, PageCache, SwapCache};
use smp_mm::sync::IrqMutex;

/// The pages of the file.
pub const FILE_PAGES: usize = 512;
/// The slots of the swap area.
pub const SWAP_SLOTS: usize = 1024;

/// The file as the disk has it.
pub static FILE_BLOCKS: [Frame; FILE_PAGES] = [const { Frame::new() }; FILE_PAGES];
static SWAP_BLOCKS: [Frame; SWAP_SLOTS] = [const { Frame::new() }; SWAP_SLOTS];

/// The cached pages of the file.
pub static FILE: PageCache<Pool> = PageCache::new(&RCU, 0);
/// The anonymous pages that have a slot and are in memory.
pub static SWAP: SwapCache<Pool> = SwapCache::new(&RCU, 0);
/// The swap slots that no entry owns.
pub static FREE_SLOTS: IrqMutex<Vec<usize>, Board> = IrqMutex::new(Vec::new());

pub(super) fn init() {
    *FREE_SLOTS.lock() = (0..SWAP_SLOTS).collect();
}

fn block(at: Location) -> &'static Frame {
    if at.swap {
        &SWAP_BLOCKS[at.index]
    } else {
        &FILE_BLOCKS[at.index]
    }
}

pub(super) fn read(page: &LockedPage, at: Location) -> Result<(), Error> {
    chaos::inject(Failure::Read)?;
    frames::copy(block(at), frames::memory(page));
    count(if at.swap { Event::SwapIn } else { Event::FileRead });
    Ok(())
}

pub(super) fn write(page: &LockedPage, at: Location) -> Result<(), Error> {
    chaos::inject(Failure::Write)?;
    if !chaos::is_on(Sabotage::WriteBack) {
        frames::copy(frames::memory(page), block(at));
    }
    count(if at.swap { Event::SwapOut } else { Event::WriteBack });
    Ok(())
}

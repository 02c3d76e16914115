// SPDX-License-Identifier: MIT OR Apache-2.0

//! A RAM disk with one file and a swap area, and the cache of each. It reads at once, and writes
//! when the timer interrupts.

use super::frames::{self, LockedPage, Pool, FRAMES};
use super::{Board, Error, RCU};
use crate::check::chaos::{self, Failure, Sabotage};
use crate::check::counts::{count, Event};
use crate::check::syncs;
use alloc::{collections::VecDeque, vec::Vec};
use board::mmu::Frame;
use smp_mm::page_cache::{Location, PageCache, PendingWrite, SwapCache};
use smp_mm::sync::IrqMutex;

/// The pages of the file.
pub const FILE_PAGES: usize = 512;
/// The slots of the swap area.
pub const SWAP_SLOTS: usize = 1024;
/// The most writes that one interrupt completes.
const BURST: usize = 24;

/// The file as the disk has it.
pub static FILE_BLOCKS: [Frame; FILE_PAGES] = [const { Frame::new() }; FILE_PAGES];
static SWAP_BLOCKS: [Frame; SWAP_SLOTS] = [const { Frame::new() }; SWAP_SLOTS];

/// The cached pages of the file.
pub static FILE: PageCache<Pool> = PageCache::new(&RCU, 0);
/// The anonymous pages that have a slot and are in memory.
pub static SWAP: SwapCache<Pool> = SwapCache::new(&RCU, 0);
/// The swap slots that no entry owns.
pub static FREE_SLOTS: IrqMutex<Vec<usize>, Board> = IrqMutex::new(Vec::new());
/// The writes under way. It has room for every frame, so nothing allocates under its lock.
static QUEUE: IrqMutex<VecDeque<PendingWrite<Pool>>, Board> = IrqMutex::new(VecDeque::new());

pub(super) fn init() {
    *QUEUE.lock() = VecDeque::with_capacity(FRAMES);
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

pub(super) fn start_write(write: PendingWrite<Pool>) {
    QUEUE.lock().push_back(write);
}

/// The disk's interrupt: completes the oldest writes.
pub fn interrupt() {
    for write in (0..BURST).map_while(|_| QUEUE.lock().pop_front()) {
        let (at, succeeded) = (write.location(), chaos::inject(Failure::Write).is_ok());
        if succeeded {
            if !chaos::is_on(Sabotage::WriteBack) {
                frames::copy(frames::memory(write.page()), block(at));
            }
            count(if at.swap { Event::SwapOut } else { Event::WriteBack });
        }
        syncs::watch_end(!succeeded && !at.swap, || write.finish(succeeded));
    }
}

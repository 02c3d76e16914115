// SPDX-License-Identifier: MIT OR Apache-2.0

//! A machine that reads blocks, in each of the ways that a kernel may.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use smp_mm::lru::{History, Lru};
use smp_mm::page::LockedPage;
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks, SwapCache};

use crate::support::{keep, keep_boxed, Handle, Heap, Memory, TestKernel};

pub type Locked = LockedPage<TestKernel>;

/// How a kernel brings a page in, and how its accesses are learned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// It marks every access.
    Marked,
    /// It marks all but the first.
    FirstUnmarked,
    /// It marks the first access and adds the page to the LRU before it caches the page.
    AddedFirst,
    /// It marks a fault, and the hardware records every access.
    Mapped,
    /// As `Mapped`, but the page is in no cache, and has a new swap slot each time that it goes.
    Anonymous,
}

pub fn adaptive(history: usize) -> &'static Lru<TestKernel> {
    keep(Lru::adaptive(keep_boxed((0..history).map(|_| History::new()).collect())))
}

/// The mapped pages, each with its accessed bit. A page's data is its block.
pub struct PageTable {
    pub entries: HashMap<usize, (Handle, bool)>,
    swap: SwapCache<TestKernel>,
    slots: usize,
}

fn block_of(page: &Handle) -> usize {
    page.data().load(Relaxed) as usize
}

impl ReclaimHooks<TestKernel> for PageTable {
    fn was_accessed(&mut self, page: &Locked) -> bool {
        self.entries.get_mut(&block_of(page)).is_some_and(|entry| std::mem::take(&mut entry.1))
    }

    fn add_to_swap(&mut self, page: &Locked) {
        self.slots += 1;
        self.swap.add(self.slots, page).unwrap();
    }

    fn unmap(&mut self, page: &Locked, _: Location) {
        self.entries.remove(&block_of(page));
    }

    fn write_back(&mut self, _: &Locked, _: Location) -> bool {
        true
    }
}

pub struct Machine {
    pub memory: Memory,
    pub lru: &'static Lru<TestKernel>,
    pub file: PageCache<TestKernel>,
    pub table: PageTable,
    pub style: Style,
    /// What reclaim is asked for when no frame is free.
    pub batch: usize,
    /// The order of each page. A block is a page.
    pub order: u32,
}

impl Machine {
    pub fn new(frames: usize) -> Self {
        let rcu = Heap::with_rcu().1;
        Self {
            memory: Memory::new(frames),
            lru: adaptive(frames),
            file: PageCache::new(rcu, 1),
            table: PageTable { entries: HashMap::new(), swap: SwapCache::new(rcu, 1), slots: 0 },
            style: Style::Marked,
            batch: 1,
            order: 0,
        }
    }

    /// Reads `block`, and says whether that was a hit.
    pub fn read(&mut self, block: usize) -> bool {
        if let Some((_, touched)) = self.table.entries.get_mut(&block) {
            *touched = true;
            return true;
        }
        let index = block << self.order;
        if let Ok(page) = self.file.get(index) {
            page.mark_accessed();
            return true;
        }
        let page = self.memory.try_alloc(self.order).unwrap_or_else(|| {
            self.lru.reclaim(self.batch, &mut self.table);
            self.memory.try_alloc(self.order).expect("reclaim has freed a page")
        });
        page.data().store(block as u64, Relaxed);
        let insert = || self.file.insert(index, page.clone()).unwrap();
        if self.style == Style::AddedFirst {
            page.mark_accessed();
            self.lru.add(&page).unwrap();
            insert();
            return false;
        }
        if self.style != Style::Anonymous {
            insert();
        }
        self.lru.add(&page).unwrap();
        if self.style != Style::FirstUnmarked {
            page.mark_accessed();
        }
        if matches!(self.style, Style::Mapped | Style::Anonymous) {
            self.table.entries.insert(block, (page, true));
        }
        false
    }

    /// Reads each of `blocks`, and counts the misses.
    pub fn misses(&mut self, blocks: impl IntoIterator<Item = usize>) -> usize {
        blocks.into_iter().filter(|&block| !self.read(block)).count()
    }

    /// How many of `blocks` are not in memory. It accesses none.
    pub fn absent(&self, blocks: Range<usize>) -> usize {
        let cached = |block: usize| self.file.get(block << self.order).is_ok();
        blocks.filter(|block| !self.table.entries.contains_key(block) && !cached(*block)).count()
    }
}

/// `blocks`, `times` over.
pub fn passes(blocks: Range<usize>, times: usize) -> impl Iterator<Item = usize> {
    std::iter::repeat_n(blocks, times).flatten()
}

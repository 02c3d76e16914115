// SPDX-License-Identifier: MIT OR Apache-2.0

//! The page cache's protocols, and the world that their models share.

mod dirty;
mod fill;
mod freeze;
mod lookup;
mod owner;
mod reclaim;

use std::alloc::{GlobalAlloc, Layout, System};
use std::rc::Rc;
use std::sync::Mutex;

use smp_mm::page::LockedPage;
use smp_mm::page_cache::{CacheError, PageCache};
use smp_mm::sync::Rcu;

use crate::kernel::{assert_unmasked, keep, Handle, LoomKernel, Table};
use crate::support::Plain;

type Cache = PageCache<LoomKernel>;
type Locked = LockedPage<LoomKernel>;

/// Overwrites what is freed and keeps it for the schedule, so that a later use fails the model.
#[derive(Default)]
struct Quarantine(Mutex<Vec<(Block, Layout, bool)>>);

struct Block(*mut u8);

// SAFETY: it is only memory.
unsafe impl Send for Block {}

// SAFETY: each block comes from the system allocator, and returns to it only at the end.
unsafe impl GlobalAlloc for Quarantine {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        let memory = unsafe { System.alloc(layout) };
        self.0.lock().unwrap().push((Block(memory), layout, true));
        memory
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        let mut blocks = self.0.lock().unwrap();
        blocks.iter_mut().filter(|it| it.0 .0 == memory).for_each(|(_, _, live)| *live = false);
        // SAFETY: the caller's contract.
        unsafe { memory.write_bytes(0xda, layout.size()) };
    }
}

impl Drop for Quarantine {
    fn drop(&mut self) {
        for (block, layout, live) in self.0.get_mut().unwrap().drain(..) {
            assert!(!live, "{layout:?} has leaked");
            // SAFETY: `alloc` recorded it, and the schedule is over.
            unsafe { System.dealloc(block.0, layout) };
        }
    }
}

/// Four frames, two caches with the ids 0 and 1, and what else a model needs.
///
/// It lasts for the schedule, so that a model that fails does not drop a cache as it unwinds.
struct World<T: 'static = ()> {
    table: &'static Table,
    cache: &'static Cache,
    other: &'static Cache,
    rcu: &'static Rcu<crate::kernel::Loom>,
    extra: &'static T,
}

impl<T: Default> World<T> {
    /// A world whose first cache has frame `n` at `indices[n]`, holding `n + 1`.
    fn with(indices: &[usize]) -> Rc<Self> {
        let rcu = keep(Rcu::new(keep(Quarantine::default())));
        let table = LoomKernel::table(4);
        let [cache, other] = [0, 1].map(|id| keep(Cache::new(rcu, id)));
        let world = Self { table, cache, other, rcu, extra: keep(T::default()) };
        for (pfn, &index) in indices.iter().enumerate() {
            cache.insert(index, world.page(pfn, pfn as u32 + 1)).unwrap();
        }
        Rc::new(world)
    }
}

impl<T> World<T> {
    fn frame(&self, page: &Handle) -> &Plain {
        assert_unmasked("a hook");
        self.table.kernel().contents(page.pfn())
    }

    /// Frame `pfn` as an up-to-date page that holds `value`.
    fn page(&self, pfn: usize, value: u32) -> Handle {
        let page = self.table.claim(pfn, 0).unwrap();
        self.frame(&page).set(value);
        page.mark_uptodate();
        page
    }

    /// What the first cache holds at `index`, or 0 if nothing.
    fn read(&self, index: usize) -> u32 {
        match self.cache.get(index) {
            Ok(page) => {
                let value = self.frame(&page).get();
                assert!(value != 0 && page.is_uptodate(), "the page is free or not ready");
                value
            }
            Err(CacheError::Absent) => 0,
            Err(error) => panic!("{error}"),
        }
    }

    fn copy(&self, from: &Handle, to: &Handle) {
        self.frame(to).set(self.frame(from).get());
    }

    fn released(&self) -> Vec<usize> {
        self.table.kernel().released()
    }
}

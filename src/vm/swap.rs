// SPDX-License-Identifier: MIT OR Apache-2.0

//! Swap slots, and who uses them.
//!
//! A slot counts its users: entries, in-memory files, and faults or reclaimers at work on it. When
//! the last goes, its page leaves the swap cache, and only then is the slot free. If that page is
//! locked, the slot waits in a chain for [`Swap::reap`].

#![forbid(unsafe_code)]

use core::mem::ManuallyDrop;

use super::frame::{Handle, Locked, Pages};
use super::heap::{carve, leak_bytes, new_disk, room_for, Boxed, Disk};
use super::io::Shelf;
use super::pool::Pool;
use super::usage::Event;
use super::{Abort, Backing, Error, Io, Machine, Vm, PAGE_SIZE};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::arch::atomic::{AtomicU32, AtomicUsize};
use crate::page_cache::{CacheError, PendingWrite, SwapCache};
use crate::sync::Rcu;

/// The most slots. Every format's absent entry can name as many.
const MAX_SLOTS: usize = (1 << 30) - 1;

/// In place of a count: the slot has no user, and the other bits are the next in the chain.
const DYING: u32 = 1 << 31;
const END_OF_CHAIN: u32 = DYING - 1;

/// Blocks of the pool beyond a full tree's, for nodes that wait for a grace period.
const SPARE_NODES: usize = 32;

pub(super) struct Swap<M: Machine> {
    pub(super) cache: SwapCache<Pages<M>>,
    /// The cache's own domain, whose memory is a [`Pool`].
    pub(super) rcu: &'static Rcu<M::Platform>,
    pub(super) disk: Disk<M>,
    counts: &'static [AtomicU32],
    /// How many slots are not free, or are about to be taken.
    used: AtomicUsize,
    /// Where to look for a free one.
    cursor: AtomicUsize,
    dying: AtomicU32,
}

/// One use of a slot.
pub(super) struct Slot<M: Machine> {
    swap: &'static Swap<M>,
    number: usize,
}

impl<M: Machine> Swap<M> {
    pub(super) fn new(
        heap: &'static Rcu<M::Platform>,
        device: impl Backing<M>,
        slots: usize,
    ) -> Result<&'static Self, Error> {
        if !(1..=MAX_SLOTS).contains(&slots) {
            return Err(Error::Invalid);
        }
        let (disk, nodes) = (new_disk(heap, device)?, slots / 63 + SPARE_NODES);
        let (pool, rcu) = (Boxed::new(heap, || None)?, Boxed::new(heap, || None)?);
        let swap = Boxed::new(heap, || None)?;
        let bytes = Pool::<M::Platform>::bytes_for(nodes);
        let mut memory = leak_bytes(heap, bytes.saturating_add(room_for::<AtomicU32>(slots)))?;

        let pool = &*pool.leak().insert(Pool::<M::Platform>::new(&mut memory, nodes));
        let rcu = &*rcu.leak().insert(Rcu::new(pool));
        Ok(swap.leak().insert(Self {
            cache: SwapCache::new(rcu, 0),
            rcu,
            disk,
            counts: carve(&mut memory, slots, || AtomicU32::new(0)),
            used: AtomicUsize::new(0),
            cursor: AtomicUsize::new(0),
            dying: AtomicU32::new(END_OF_CHAIN),
        }))
    }

    pub(super) fn slots(&self) -> usize {
        self.counts.len()
    }

    pub(super) fn used(&self) -> usize {
        self.reap();
        self.used.load(Relaxed)
    }

    pub(super) fn allocate(&'static self) -> Option<Slot<M>> {
        self.reap();
        let reserve = |used| (used < self.slots()).then(|| used + 1);
        // Acquire: pairs with the release in `free`, so that the search finds that slot.
        self.used.fetch_update(Acquire, Relaxed, reserve).ok()?;
        let mut number = self.cursor.load(Relaxed);
        let take = |count| (count == 0).then_some(1);
        // Acquire: pairs with the release in `free`.
        while self.counts[number].fetch_update(Acquire, Relaxed, take).is_err() {
            number = (number + 1) % self.slots();
        }
        self.cursor.store((number + 1) % self.slots(), Relaxed);
        Some(Slot { swap: self, number })
    }

    /// Another use of a slot that has one. The caller keeps it from being freed meanwhile, through
    /// an entry or the lock of its cached page.
    pub(super) fn share(&'static self, number: usize) -> Option<Slot<M>> {
        let more = |count| (1..END_OF_CHAIN).contains(&count).then(|| count + 1);
        self.counts[number].fetch_update(Relaxed, Relaxed, more).ok()?;
        Some(Slot { swap: self, number })
    }

    /// Frees a slot that has no user, or leaves it in the chain.
    fn free(&self, number: usize) {
        if let Ok(_) | Err(CacheError::Absent) = self.cache.try_remove(number) {
            // Release, both: pair with the acquires in `allocate`.
            self.counts[number].store(0, Release);
            self.used.fetch_sub(1, Release);
            return;
        }
        // Release: pairs with the acquire in `reap`.
        let _ = self.dying.fetch_update(Release, Relaxed, |next| {
            self.counts[number].store(DYING | next, Relaxed);
            Some(number as u32)
        });
    }

    /// Tries again to free the slots whose pages were locked.
    #[inline]
    pub(super) fn reap(&self) {
        if self.dying.load(Relaxed) == END_OF_CHAIN {
            return;
        }
        // Acquire: pairs with the release in `free`.
        let mut next = self.dying.swap(END_OF_CHAIN, Acquire);
        while next != END_OF_CHAIN {
            let number = next as usize;
            next = self.counts[number].load(Relaxed) & !DYING;
            self.free(number);
        }
    }

    pub(super) fn read(&self, vm: &'static Vm<M>, slot: usize, page: Locked<M>) {
        vm.count(Event::SwapRead);
        self.disk.read(Io::read(vm, page, offset_of(slot), PAGE_SIZE));
    }

    pub(super) fn write(&self, vm: &'static Vm<M>, slot: usize, write: PendingWrite<Pages<M>>) {
        vm.count(Event::SwapWrite);
        self.disk.write(Io::write(vm, write, offset_of(slot), PAGE_SIZE));
    }
}

/// Where the page at `index` starts, in a file or on the swap device.
#[inline]
pub(super) fn offset_of(index: usize) -> u64 {
    index as u64 * PAGE_SIZE as u64
}

impl<M: Machine> Slot<M> {
    pub(super) fn number(&self) -> usize {
        self.number
    }

    /// It orders nothing: what the others did to the slot's page, they did under that page's lock.
    pub(super) fn users(&self) -> u32 {
        self.swap.counts[self.number].load(Relaxed)
    }

    /// Leaves the use to whoever keeps the number.
    pub(super) fn into_number(self) -> usize {
        ManuallyDrop::new(self).number
    }

    /// Takes back what [`into_number`](Self::into_number) gave up.
    pub(super) fn from_number(vm: &Vm<M>, number: usize) -> Self {
        Self { swap: vm.swap.get().expect("a slot has its device"), number }
    }
}

impl<M: Machine> Drop for Slot<M> {
    fn drop(&mut self) {
        let less = |count| Some(if count == 1 { DYING } else { count - 1 });
        // The others leave behind at most a cached page, which `free` finds under the cache's lock.
        if self.swap.counts[self.number].fetch_update(Relaxed, Relaxed, less) == Ok(1) {
            self.swap.free(self.number);
        }
    }
}

impl<M: Machine> Clone for Slot<M> {
    fn clone(&self) -> Self {
        self.swap.share(self.number).expect("each use of a slot takes memory")
    }
}

impl<M: Machine> Vm<M> {
    /// Another use of the slot that a locked entry names.
    pub(super) fn slot_of_entry(&self, number: usize) -> Slot<M> {
        Slot::clone(&ManuallyDrop::new(Slot::from_number(self, number)))
    }
}

impl<M: Machine> Slot<M> {
    /// The slot's page, up to date.
    pub(super) fn page(&self, vm: &'static Vm<M>, abort: Abort<'_>) -> Result<Handle<M>, Error> {
        let shelf = Shelf { vm, cache: &self.swap.cache, rcu: self.swap.rcu };
        shelf.fetch(self.number, abort, |page| self.swap.read(vm, self.number, page))
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A locked leaf table: the only code that changes an entry, or drops what one owns.
//!
//! The lock is held until the flush that a change needs is over. So whoever gets the lock knows that
//! no TLB grants more than the entries do, and nobody ever sees a flush that is pending.
//!
//! A writable entry has its dirty bit set, and its page is dirty already or in no cache. So hardware
//! changes only the accessed bit, and a plain store can lose no more than that.

use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::ops::{Deref, Range};
use core::ptr;

use super::{each_page, index, Entries, Pte, Tables, BORROWED, MLOCKED, RIGHTS};
use crate::arch::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::page::Releaser;
use crate::primitives::wait::{address, flag_and_sleep, wake_all};
use crate::vm::anon::Name;
use crate::vm::format::Flags;
use crate::vm::frame::{Frame, Handle};
use crate::vm::machine::Flush;
use crate::vm::swap::Slot;
use crate::vm::{Machine, Vm, PAGE_SIZE};

// The `state` of a live leaf's descriptor. That of any other frame has neither of the lowest bits.
const UNLOCKED: u32 = 1;
const LOCKED: u32 = 2;
const WAITERS: u32 = 1 << 31;

/// The page of an entry, for as long as that cannot change.
pub(in crate::vm) struct Mapped<'a, M: Machine> {
    page: ManuallyDrop<Handle<M>>,
    pub(in crate::vm) frame: Frame<M>,
    pub(in crate::vm) flags: Flags,
    /// The entry itself.
    word: usize,
    leaf: PhantomData<&'a Leaf<M>>,
}

impl<M: Machine> Deref for Mapped<'_, M> {
    type Target = Handle<M>;

    #[inline]
    fn deref(&self) -> &Handle<M> {
        &self.page
    }
}

/// Holds the lock of a live leaf. Dropping it flushes, frees what was unmapped, and unlocks.
///
/// Methods take the address of a page that the leaf covers.
pub(in crate::vm) struct Leaf<M: Machine> {
    table: Frame<M>,
    entries: Entries<M>,
    /// The indices of the entries that a TLB may have in an older form.
    stale: Range<u16>,
    /// Among these, entries that own a page but lack `USER` wait for the flush to be freed.
    doomed: Range<u16>,
}

#[inline]
fn widen(range: &mut Range<u16>, index: usize) {
    let index = index as u16;
    let start = if range.start == range.end { index } else { range.start.min(index) };
    *range = start..range.end.max(index + 1);
}

impl<M: Machine> Leaf<M> {
    /// Makes the empty `table` a leaf of `tables`, for the addresses from `start`.
    pub(super) fn create(table: Frame<M>, tables: &Tables<M>, start: usize) {
        table.side().owner.store(ptr::from_ref(tables).cast_mut().cast(), Relaxed);
        table.side().address.store(start, Relaxed);
        // Release: pairs with the acquire in `attempt`.
        table.data().state.store(UNLOCKED, Release);
    }

    #[inline(always)]
    fn attempt(table: Frame<M>) -> Result<Self, u32> {
        // Acquire: pairs with the releases in `create` and `unlock`.
        table.data().state.compare_exchange(UNLOCKED, LOCKED, Acquire, Relaxed)?;
        Ok(Self { table, entries: table.entries(), stale: 0..0, doomed: 0..0 })
    }

    pub(super) fn try_lock(table: Frame<M>) -> Option<Self> {
        Self::attempt(table).ok()
    }

    /// Locks whatever leaf is in the frame now, if any is.
    #[inline]
    pub(super) fn lock(table: Frame<M>) -> Option<Self> {
        loop {
            match Self::attempt(table) {
                Ok(leaf) => return Some(leaf),
                Err(seen) if seen & LOCKED == 0 => return None,
                Err(seen) => {
                    flag_and_sleep::<M::Platform>(&table.data().state, seen, WAITERS, false)
                }
            }
        }
    }

    /// Locks a leaf that the caller keeps alive. Only a space's writer may already have another.
    #[inline(always)]
    pub(in crate::vm) fn lock_held(table: Frame<M>) -> Self {
        #[cold]
        #[inline(never)]
        fn wait<M: Machine>(table: Frame<M>) -> Leaf<M> {
            Leaf::lock(table).expect("the leaf is kept alive")
        }

        Self::attempt(table).unwrap_or_else(|_| wait(table))
    }

    #[inline(always)]
    fn unlock(&self, state: u32) {
        let word = &self.table.data().state;
        // Release: pairs with the acquire in `attempt`.
        if word.swap(state, Release) & WAITERS != 0 {
            wake_all::<M::Platform>(address(word));
        }
    }

    /// Ends the life of an empty leaf.
    pub(super) fn kill(self) {
        ManuallyDrop::new(self).unlock(0);
    }

    #[inline]
    pub(super) fn is(&self, table: Frame<M>) -> bool {
        self.table.number() == table.number()
    }

    /// Whether dropping it would do no more than unlock.
    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.stale.is_empty() && self.doomed.is_empty()
    }

    #[inline]
    fn vm(&self) -> &'static Vm<M> {
        self.table.vm()
    }

    #[inline]
    pub(in crate::vm) fn tables(&self) -> &Tables<M> {
        // SAFETY: a space kills each leaf, under its lock, before it lets go of its tables.
        unsafe { &*self.table.side().owner.load(Relaxed).cast() }
    }

    #[inline]
    pub(in crate::vm) fn address_of(&self, index: usize) -> usize {
        self.table.side().address.load(Relaxed) + index * PAGE_SIZE
    }

    /// The name of an exclusive page at `address`.
    #[inline(always)]
    pub(in crate::vm) fn home(&self, address: usize) -> Name {
        Name::Exclusive { table: self.table.number(), index: index::<M>(address, 0) }
    }

    #[inline(always)]
    pub(in crate::vm) fn get(&self, address: usize) -> Pte {
        self.entries.get(address)
    }

    /// The page that the entry owns a reference to, or else what it holds.
    #[inline(always)]
    pub(in crate::vm) fn entry(&self, address: usize) -> Result<Mapped<'_, M>, Pte> {
        let word = self.entries.load(address, 0);
        match Pte::decode::<M>(word) {
            Pte::Page(frame, flags) if !flags.contains(BORROWED) => {
                let frame = self.table.near(frame);
                // SAFETY: the entry keeps its reference while we are borrowed, and this is never dropped.
                let page = ManuallyDrop::new(unsafe { frame.adopt() });
                Ok(Mapped { page, frame, flags, word, leaf: PhantomData })
            }
            other => Err(other),
        }
    }

    /// The page that the entry owns a reference to, if it does.
    #[inline(always)]
    pub(in crate::vm) fn page(&self, address: usize) -> Option<Mapped<'_, M>> {
        self.entry(address).ok()
    }

    /// Writes an entry that had the flags `old`, and notes whether that needs a flush.
    #[inline(always)]
    fn set(&mut self, address: usize, old: Flags, new: Pte) {
        let mut kept = Flags::NONE;
        if let Pte::Page(frame, flags) = new {
            kept = flags;
            if (flags - old).contains(Flags::EXECUTE) {
                self.vm().machine.sync_code(frame);
            }
        }
        self.entries.set(address, new);
        if (old - kept) & RIGHTS != Flags::NONE {
            widen(&mut self.stale, index::<M>(address, 0));
        }
    }

    /// Empties the entry, at once and with a flush if it has a frame.
    #[inline(always)]
    fn vacate(&mut self, address: usize) {
        if self.get(address) != Pte::Empty {
            self.unmap_now(address);
        }
    }

    #[inline(never)]
    fn unmap_now(&mut self, address: usize) {
        if matches!(self.get(address), Pte::Page(..)) {
            widen(&mut self.stale, index::<M>(address, 0));
        }
        let page = match self.entry(address) {
            // If anything unwinds before the flush, the page leaks.
            Ok(page) => Some(ManuallyDrop::new(self.take(address, page))),
            Err(other) => {
                self.forget(address, other);
                None
            }
        };
        self.flush();
        drop(page.map(ManuallyDrop::into_inner));
    }

    /// Makes the entry map `page`. What it had goes first: break, flush, make.
    #[inline(always)]
    pub(in crate::vm) fn map(&mut self, address: usize, page: Handle<M>, flags: Flags) {
        self.map_frame(address, page.pfn(), page, flags);
    }

    /// Makes an empty entry map the `page` of another leaf's entry, less the flags in `without`. Its
    /// code is visible already.
    #[inline(always)]
    pub(in crate::vm) fn map_too(&mut self, address: usize, page: &Mapped<'_, M>, without: Flags) {
        debug_assert!(self.get(address) == Pte::Empty);
        mem::forget(Handle::clone(page));
        match page.flags & without {
            Flags::NONE => self.entries.store(address, 0, page.word),
            _ => self.entries.set(address, Pte::Page(page.frame.number(), page.flags - without)),
        }
    }

    #[inline(always)]
    fn map_frame(&mut self, address: usize, frame: usize, page: Handle<M>, flags: Flags) {
        self.vacate(address);
        if flags.contains(MLOCKED) {
            page.set_unevictable(true);
        }
        mem::forget(page);
        self.set(address, Flags::NONE, Pte::Page(frame, (flags | Flags::USER) - BORROWED));
    }

    /// As [`map`](Self::map), for the new `page` in `frame`, which becomes anonymous and exclusive.
    #[inline(always)]
    pub(in crate::vm) fn map_anonymous(
        &mut self,
        address: usize,
        frame: Frame<M>,
        page: Handle<M>,
        flags: Flags,
    ) {
        frame.rename(self.home(address));
        let _ = self.vm().lru.add(&page);
        self.map_frame(address, frame.number(), page, flags);
    }

    /// As [`map`](Self::map), for the zero page or a frame that the kernel has vouched for.
    pub(in crate::vm) fn map_borrowed(&mut self, address: usize, frame: usize, flags: Flags) {
        self.vacate(address);
        self.set(address, Flags::NONE, Pte::Page(frame, (flags | BORROWED) - MLOCKED));
    }

    /// As [`map`](Self::map), for a page in swap.
    pub(in crate::vm) fn map_slot(&mut self, address: usize, slot: Slot<M>) {
        self.vacate(address);
        self.set(address, Flags::NONE, Pte::Swapped(slot.into_number()));
    }

    /// Changes the rights, the accessed bit or [`MLOCKED`] of the entry's frame, if it has one.
    #[inline]
    pub(in crate::vm) fn update(&mut self, address: usize, change: impl FnOnce(Flags) -> Flags) {
        let Pte::Page(frame, old) = self.get(address) else { return };
        let free = (RIGHTS | Flags::ACCESSED).with(MLOCKED, !old.contains(BORROWED));
        let new = (old - free) | (change(old) & free);
        if new.contains(MLOCKED) != old.contains(MLOCKED) {
            // If another entry locks the page too, reclaim finds that and sets the flag again.
            self.page(address).inspect(|page| page.set_unevictable(new.contains(MLOCKED)));
        }
        if new != old {
            self.set(address, old, Pte::Page(frame, new));
        }
    }

    /// Empties the entries in `range`. Their pages are let go after the flush.
    #[inline(always)]
    pub(in crate::vm) fn unmap(&mut self, range: Range<usize>) {
        let (entries, mut first, mut last) = (self.entries, usize::MAX, 0);
        for address in each_page(range) {
            match entries.get(address) {
                Pte::Empty => continue,
                Pte::Page(_, flags) if flags.contains(BORROWED) => entries.set(address, Pte::Empty),
                Pte::Page(frame, flags) => {
                    entries.set(address, Pte::Page(frame, flags - RIGHTS - Flags::USER));
                }
                absent => {
                    self.forget(address, absent);
                    continue;
                }
            }
            (first, last) = (first.min(address), address);
        }
        if first <= last {
            for index in [first, last].map(|address| index::<M>(address, 0)) {
                widen(&mut self.stale, index);
                widen(&mut self.doomed, index);
            }
        }
    }

    /// As [`unmap`](Self::unmap), in a space that no CPU can enter any more, so with no flush.
    pub(in crate::vm) fn discard(&mut self, range: Range<usize>) {
        let mut releaser = Releaser::new();
        for address in each_page(range) {
            match self.entry(address) {
                Ok(page) => releaser.put(self.take(address, page)),
                Err(Pte::Empty) => {}
                Err(other) => self.forget(address, other),
            }
        }
    }

    /// Empties an `entry` that owns no page.
    #[cold]
    fn forget(&self, address: usize, entry: Pte) {
        self.entries.set(address, Pte::Empty);
        if let Pte::Swapped(slot) = entry {
            drop(Slot::from_number(self.vm(), slot));
        }
    }

    /// Empties an entry, and returns its reference to `page`. Keep that until no TLB has the entry.
    #[inline(always)]
    fn take(&self, address: usize, page: Mapped<'_, M>) -> Handle<M> {
        let Mapped { page, frame, flags, .. } = page;
        self.entries.set(address, Pte::Empty);
        if flags.contains(MLOCKED) {
            page.set_unevictable(false);
        }
        if !frame.is_anonymous() && flags.contains(Flags::ACCESSED) {
            page.mark_accessed();
        }
        ManuallyDrop::into_inner(page)
    }

    /// Takes the entry's page out, for reclaim or migration, and leaves `slot` if there is one.
    ///
    /// The caller keeps the page locked, and so alive, until this leaf is dropped.
    pub(in crate::vm) fn evict(&mut self, address: usize, slot: Option<Slot<M>>) {
        let Some(Mapped { page, flags, .. }) = self.page(address) else { return };
        let new = match slot {
            Some(slot) => Pte::Swapped(slot.into_number()),
            None if flags.contains(MLOCKED) => Pte::Migrating,
            None => Pte::Empty,
        };
        self.set(address, flags, new);
        if flags.contains(MLOCKED) {
            page.set_unevictable(false);
        }
        drop(ManuallyDrop::into_inner(page));
    }

    /// Moves the entries in `range` to the empty ones from `to`, which are in `target` or else in
    /// this leaf. It flushes before either can be unlocked.
    pub(in crate::vm) fn shift(
        &mut self,
        range: Range<usize>,
        mut target: Option<&mut Self>,
        to: usize,
    ) {
        for (from, to) in range.step_by(PAGE_SIZE).zip((0..).map(|page| to + page * PAGE_SIZE)) {
            let (entry, page) = (self.get(from), self.page(from).map(|page| page.frame));
            let flags = match entry {
                Pte::Empty => continue,
                Pte::Page(_, flags) => flags,
                _ => Flags::NONE,
            };
            self.set(from, flags, Pte::Empty);
            let target = target.as_deref_mut().unwrap_or(self);
            target.set(to, flags, entry);
            if let Some(page) = page.filter(|page| page.is_anonymous()) {
                page.rename(target.home(to));
            }
        }
        self.settle();
    }

    /// Leaves it to `flush` to bring the TLBs up to date. That must run before the leaf is dropped.
    #[inline]
    pub(super) fn add_stale(&mut self, flush: &mut Flush) {
        let stale = mem::take(&mut self.stale);
        if !stale.is_empty() {
            let range = self.address_of(stale.start.into())..self.address_of(stale.end.into());
            flush.add(&self.tables().cpus, range);
        }
    }

    #[inline(always)]
    fn flush(&mut self) {
        let mut flush = Flush::new();
        self.add_stale(&mut flush);
        flush.run(self.vm());
    }

    /// Flushes, and then frees what was unmapped.
    #[inline(never)]
    pub(in crate::vm) fn settle(&mut self) {
        self.flush();
        let mut releaser = Releaser::new();
        let doomed = mem::take(&mut self.doomed);
        let range = self.address_of(doomed.start.into())..self.address_of(doomed.end.into());
        for address in each_page(range) {
            if let Some(page) = self.page(address).filter(|page| !page.flags.contains(Flags::USER))
            {
                let page = self.take(address, page);
                // A batch of one costs more than it saves.
                match doomed.len() {
                    1 => drop(page),
                    _ => releaser.put(page),
                }
            }
        }
    }
}

impl<M: Machine> Drop for Leaf<M> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_settled() {
            self.settle();
        }
        self.unlock(UNLOCKED);
    }
}

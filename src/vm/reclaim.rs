// SPDX-License-Identifier: MIT OR Apache-2.0

//! Pressure: the hooks that take pages out of the tables and write them, and the calls that use them.

#![forbid(unsafe_code)]

use core::mem;

use super::anon::Name;
use super::error::Lower;
use super::file::inode_of;
use super::format::Flags;
use super::frame::{Frame, Handle, Locked, Pages};
use super::io::patiently;
use super::machine::Flush;
use super::rmap::entries_of;
use super::swap::Slot;
use super::table::{Gather, MLOCKED};
use super::{Abort, Error, Machine, Vm, PAGE_SIZE};
use crate::lru::Reason;
use crate::page_cache::{AllocateError, Location, PendingWrite, ReclaimHooks, UNSHARED};
use crate::platform::CHUNK;

/// A locked page that is to be unmapped, and a use of its slot if it is anonymous.
type Victim<M> = (Handle<M>, Option<Slot<M>>);

struct Hooks<M: Machine> {
    vm: &'static Vm<M>,
    may_write: bool,
    /// The slot that the page in hand has just been given.
    fresh: Option<Slot<M>>,
    victims: [Option<Victim<M>>; CHUNK],
    /// Entries that have lost their accessed bit. Until this is run, an access may go uncounted.
    aged: Flush,
}

impl<M: Machine> Hooks<M> {
    fn new(vm: &'static Vm<M>, may_write: bool) -> Self {
        Self { vm, may_write, fresh: None, victims: [const { None }; CHUNK], aged: Flush::new() }
    }

    fn reap(&self) {
        self.vm.swap.get().inspect(|swap| swap.reap());
    }
}

impl<M: Machine> ReclaimHooks<Pages<M>> for Hooks<M> {
    fn batches(&self) -> bool {
        self.reap();
        true
    }

    fn was_accessed(&mut self, page: &Locked<M>) -> bool {
        let (mut accessed, most) = (false, entries_of(page, 1));
        self.vm.each_entry(page, most, &mut Gather::new(self.vm), |leaf, address| {
            let mut old = Flags::NONE;
            leaf.update(address, |flags| {
                old = flags;
                flags - Flags::ACCESSED
            });
            if old.contains(MLOCKED) {
                page.set_unevictable(true);
            }
            if old.contains(Flags::ACCESSED) {
                accessed = true;
                self.aged.add(&leaf.tables().cpus, address..address + PAGE_SIZE);
            }
        });
        accessed
    }

    fn add_to_swap(&mut self, page: &Locked<M>) {
        let frame = self.vm.frame_of(page);
        let can_go = frame.is_anonymous() && !frame.is_pinned() && !page.is_unevictable();
        let Some(swap) = self.vm.swap.get().filter(|_| can_go && self.may_write) else { return };
        let add = |slot: &Slot<M>| patiently(swap.rcu, || swap.cache.add(slot.number(), page));
        self.fresh = swap.allocate().filter(|slot| add(slot).is_ok());
    }

    /// It only notes the page, so that no leaf is locked between two hooks.
    fn unmap(&mut self, page: &Locked<M>, at: Location) {
        let slot =
            self.fresh.take().or_else(|| self.vm.swap.get().filter(|_| at.swap)?.share(at.index));
        // A slot that has lost its users is about to give up the page.
        if page.ref_count() > UNSHARED && slot.is_some() == at.swap {
            if let Some(place) = self.victims.iter_mut().find(|place| place.is_none()) {
                *place = page.try_clone().ok().map(|page| (page, slot));
            }
        }
    }

    fn flush(&mut self) {
        let mut gather = Gather::new(self.vm);
        gather.flush = mem::replace(&mut self.aged, Flush::new());
        for (page, slot) in self.victims.iter().flatten() {
            let (frame, most) = (self.vm.frame_of(page), entries_of(page, 2));
            self.vm.each_entry(page, most, &mut gather, |leaf, address| {
                if frame.is_pinned()
                    || leaf.page(address).is_some_and(|it| it.flags.contains(MLOCKED))
                {
                    return;
                }
                match slot {
                    Some(slot) => {
                        if frame.is_exclusive() {
                            frame.rename(Name::Unmapped);
                        }
                        leaf.evict(address, Some(slot.clone()));
                    }
                    None => leaf.evict(address, None),
                }
            });
        }
        drop(gather);
        self.victims.fill_with(|| None);
    }

    fn may_write(&mut self, page: &Locked<M>, at: Location) -> bool {
        self.may_write
            && match at.swap {
                true => self.vm.swap.get().is_some_and(|swap| swap.disk.may_write()),
                false => inode_of(page).is_some_and(|(inode, index)| inode.may_write(index)),
            }
    }

    fn start_write(&mut self, write: PendingWrite<Pages<M>>) -> Option<PendingWrite<Pages<M>>> {
        let at = write.location();
        if let Some(swap) = self.vm.swap.get().filter(|_| at.swap) {
            swap.write(self.vm, at.index, write);
        } else if let Some((inode, _)) = inode_of(write.page()) {
            inode.write(write);
        }
        None
    }

    /// `start_write` hands nothing back.
    fn write_back(&mut self, _: &Locked<M>, _: Location) -> bool {
        false
    }
}

impl<M: Machine> Drop for Hooks<M> {
    fn drop(&mut self) {
        self.aged.run(self.vm);
        self.reap();
    }
}

impl<M: Machine> Vm<M> {
    /// Frees about `frames` frames, for a background thread, and returns how many. It waits for no
    /// write, so a page that it has written is freed by a later call.
    #[doc(alias = "kswapd")]
    pub fn reclaim(&'static self, frames: usize) -> usize {
        let mut hooks = self.hooks_for(frames);
        let first = self.lru.reclaim(frames, &mut hooks);
        // Writes that were over at once have left their pages ready to go.
        let ready = first.writing.min(frames.saturating_sub(first.freed));
        first.freed + self.lru.reclaim(ready, &mut hooks).freed
    }

    /// Calls `take`, the kernel's own allocator, until it gives something. In between it reclaims
    /// `frames` frames at a time, and sleeps for writes if it must. The heap may call it.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`].
    pub fn allocate<T>(
        &'static self,
        frames: usize,
        mut take: impl FnMut() -> Option<T>,
    ) -> Result<T, Error> {
        let Some(found) = take() else {
            let hooks = &mut self.hooks_for(frames);
            return self.lru.allocate(frames, hooks, take).map_err(Lower::raise);
        };
        Ok(found)
    }

    /// As [`allocate`](Self::allocate), but it frees only clean pages and waits for no I/O. So it
    /// calls no [`Backing`](super::Backing), and may be called from one.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`].
    pub fn try_allocate<T>(
        &'static self,
        frames: usize,
        take: impl FnMut() -> Option<T>,
    ) -> Result<T, Error> {
        self.lru.try_allocate(frames, &mut Hooks::new(self, false), take).map_err(Lower::raise)
    }

    /// Hooks that may write, for a call that wants `frames`.
    ///
    /// A page that once got no slot would wait until nothing else is left, while pages in use go in
    /// its place. So as long as swap has room, some of those return to the cold end first.
    fn hooks_for(&'static self, frames: usize) -> Hooks<M> {
        if self.lru.aside_frames(Reason::Unbacked) != 0 {
            let room = self.swap.get().map_or(0, |swap| swap.slots() - swap.used());
            let revisit = || self.lru.revisit(Reason::Unbacked, frames.min(room).min(CHUNK));
            self.lru.work(|| (revisit().put_back(), false));
        }
        Hooks::new(self, true)
    }

    /// A frame, by reclaim if need be. The caller has no lock that a walk of the tables takes.
    #[inline]
    pub(super) fn allocate_frame(&'static self, abort: Abort<'_>) -> Result<Frame<M>, Error> {
        self.take_frame().map_or_else(|| self.make_room(abort), Ok)
    }

    #[cold]
    fn make_room(&'static self, abort: Abort<'_>) -> Result<Frame<M>, Error> {
        let (frames, take) = (self.batch(CHUNK), || self.take_frame());
        loop {
            let (reads, hooks) = (self.reads.now(), &mut self.hooks_for(frames));
            let result = match abort {
                Some(abort) => self.lru.allocate_abortable(frames, hooks, take, abort),
                None => self.lru.allocate(frames, hooks, take),
            };
            // To the LRU, a page that is being read is one that somebody holds.
            let is_out = matches!(result, Err(AllocateError::OutOfMemory));
            if !(is_out && self.reads.wait::<M::Platform>(reads, abort.is_some())) {
                return result.map_err(Lower::raise);
            }
        }
    }

    /// Reclaims up to a `CHUNK` of chosen `pages`, as far as it can without waiting.
    pub(super) fn page_out(&'static self, pages: &mut [Option<Locked<M>>]) {
        let mut hooks = Hooks::new(self, true);
        for page in pages.iter().flatten() {
            if page.location().is_none() {
                hooks.add_to_swap(page);
            }
            page.location().inspect(|&at| hooks.unmap(page, at));
        }
        hooks.flush();
        for page in pages.iter_mut().filter_map(Option::take) {
            let Some(at) = page.location().filter(|_| page.ref_count() == UNSHARED) else {
                continue;
            };
            let kept = page.clone();
            if page.is_dirty() && hooks.may_write(&page, at) {
                let begin = || PendingWrite::begin(page, at, Some(&self.lru));
                self.lru.work(|| (begin().map(|write| hooks.start_write(write)).is_ok(), false));
            } else {
                drop(page);
            }
            let _ = self.lru.rotate(&kept);
            let _ = kept.try_lock().map(|mut page| page.evict());
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Who has pages of an LRU in hand, and waiting for them.
//!
//! A reclaimer or a writer is a *worker* while its call lasts, and a write that completes later is
//! counted until it ends. With neither, every page that could be freed is on a list or in a queue.

use core::ptr;

use super::counts::add_alone;
use super::{Lru, LruList, Reason};
use crate::arch::atomic::Ordering::{Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicU32, AtomicUsize};
use crate::arch::smp_load_acquire;
use crate::intrusive::raw::Ring;
use crate::page::{Kernel, PageHandle};
use crate::platform::{insist, Platform, Section};
use crate::primitives::wait::{address, flag_and_sleep, wake_all};
use crate::sync::SpinLock;
use crate::ListHead;

/// In `changes`: somebody sleeps until the next one.
const SLEEPERS: u32 = 1;

pub(super) struct Work<K: Kernel> {
    /// Invariant: each node starts a live [`Worker`]. It is locked before all else in the LRU.
    workers: SpinLock<Ring, K::Platform>,
    writes: AtomicUsize,
    /// How many workers have freed frames, wrapping. Written under the lock.
    gains: AtomicUsize,
    /// Counts what may end a wait, in steps of two.
    changes: AtomicU32,
    /// Not zero once failed pages have had writes started again, until a write succeeds, a frame is
    /// freed or memory is reported exhausted. More of them meanwhile would put that off for ever.
    retrying: AtomicU32,
}

impl<K: Kernel> Work<K> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                workers: SpinLock::new(Ring::new()),
                writes: AtomicUsize::new(0),
                gains: AtomicUsize::new(0),
                changes: AtomicU32::new(0),
                retrying: AtomicU32::new(0),
            }
        }
    }
}

#[repr(C)]
struct Worker {
    node: ListHead,
    task: Option<usize>,
}

/// Takes a worker off its LRU's list.
struct Shift<'a, K: Kernel> {
    lru: &'a Lru<K>,
    worker: &'a Worker,
    gained: bool,
}

impl<K: Kernel> Drop for Shift<'_, K> {
    fn drop(&mut self) {
        let work = &self.lru.work;
        insist(|| {
            let section = Section::enter();
            let mut workers = work.workers.lock(&section);
            // SAFETY: `work` pushed it. Only `enter` can unwind, so this runs once.
            unsafe { workers.remove(ptr::from_ref(self.worker).cast()) };
            add_alone(&work.gains, usize::from(self.gained));
            let last = workers.len() == 0;
            drop(workers);
            // A write that is still counted announces its own end. Waking for less would let two
            // waiters wake each other for as long as a third party takes.
            if self.gained || (last && work.writes.load(Relaxed) == 0) {
                self.lru.announce();
            }
        });
    }
}

/// Who has pages in hand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Busy {
    Nobody,
    Others,
    /// The calling task, further up its stack, and perhaps others.
    Caller,
}

/// What an LRU has left at one moment.
pub(crate) struct Outlook {
    pub(crate) busy: Busy,
    pub(crate) has_inactive: bool,
    pub(crate) has_active: bool,
    /// The frames that are set aside as [`Reason::Dirty`].
    pub(crate) dirty: usize,
    /// And as [`Reason::Declined`].
    pub(crate) declined: usize,
    pub(crate) gains: usize,
    changes: u32,
}

impl<K: Kernel> Lru<K> {
    /// Runs `body` as a worker. It gives its result, and whether it has freed frames.
    #[inline]
    pub(crate) fn work<R>(&self, body: impl FnOnce() -> (R, bool)) -> R {
        let worker = Worker { node: ListHead::new(), task: K::Platform::task() };
        let section = Section::enter();
        // SAFETY: the worker stays in this frame, and the shift takes it out again.
        unsafe { self.work.workers.lock(&section).push_back(ptr::from_ref(&worker).cast()) };
        let mut shift = Shift { lru: self, worker: &worker, gained: false };
        drop(section);
        let result;
        (result, shift.gained) = body();
        result
    }

    /// Counts a write that may outlast the worker that starts it.
    pub(crate) fn write_started(&self) {
        self.work.writes.fetch_add(1, Relaxed);
    }

    /// Ends what [`write_started`](Self::write_started) began, once the page is back. Unless the
    /// caller is a worker, it then calls [`announce`](Self::announce).
    pub(crate) fn write_ended(&self, succeeded: bool) {
        if succeeded {
            self.set_retrying(false);
        }
        // The page came back under a lock that `outlook` takes after it has read this count.
        self.work.writes.fetch_sub(1, Relaxed);
    }

    pub(crate) fn is_retrying(&self) -> bool {
        self.work.retrying.load(Relaxed) != 0
    }

    pub(crate) fn set_retrying(&self, retrying: bool) {
        self.work.retrying.store(retrying.into(), Relaxed);
    }

    /// How many workers have freed frames, wrapping.
    pub(crate) fn gains(&self) -> usize {
        self.work.gains.load(Relaxed)
    }

    /// Ends every [`wait`](Self::wait): the caller has released frames, or let go of pages.
    pub(crate) fn announce(&self) {
        let (changes, next) =
            (&self.work.changes, |old: u32| Some((old | SLEEPERS).wrapping_add(1)));
        // Release: pairs with the acquire in `outlook`.
        if changes.fetch_update(Release, Relaxed, next).is_ok_and(|old| old & SLEEPERS != 0) {
            wake_all::<K::Platform>(address(changes));
        }
    }

    pub(crate) fn outlook(&'static self) -> Outlook {
        let (work, task, section) = (&self.work, K::Platform::task(), Section::enter());
        // Acquire: pairs with the release in `announce`. What this count includes is seen below,
        // and by the caller's next allocation. What it does not ends the wait.
        let changes = smp_load_acquire(&work.changes) & !SLEEPERS;
        let workers = work.workers.lock(&section);
        // SAFETY: the invariant.
        let mut tasks = workers.iter().map(|node| unsafe { (*node.cast::<Worker>()).task });
        let busy = match workers.len() + work.writes.load(Relaxed) {
            0 => Busy::Nobody,
            _ if task.is_some() && tasks.any(|worker| worker == task) => Busy::Caller,
            _ => Busy::Others,
        };
        let _queues = self.queues(&section);
        Outlook {
            busy,
            has_inactive: self.has_pages(LruList::Inactive, &section),
            has_active: self.has_pages(LruList::Active, &section),
            dirty: self.aside_frames(Reason::Dirty),
            declined: self.aside_frames(Reason::Declined),
            gains: self.gains(),
            changes,
        }
    }

    /// Sleeps until something has been announced since `outlook`, and says whether it has. It may
    /// return earlier.
    pub(crate) fn wait(&self, outlook: &Outlook, abortable: bool) -> bool {
        let seen = self.work.changes.load(Relaxed);
        let changed = seen & !SLEEPERS != outlook.changes;
        if !changed {
            flag_and_sleep::<K::Platform>(&self.work.changes, seen, SLEEPERS, abortable);
        }
        changed
    }
}

impl<K: Kernel> PageHandle<K> {
    /// The LRU that the page is on or isolated from just now.
    #[inline]
    pub(crate) fn lru(&self) -> Option<&'static Lru<K>> {
        self.page().place.get().map(|place| place.lru())
    }
}

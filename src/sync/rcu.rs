// SPDX-License-Identifier: MIT OR Apache-2.0

//! Read-copy-update that needs nothing from the scheduler.
//!
//! Each CPU has two reader counts, and the epoch's low bit says which one new readers use. The
//! epoch advances when the *other* count is zero on every CPU. Two advances have therefore seen
//! both counts at zero, so every reader from before them has left, whichever count it chose.

use core::alloc::GlobalAlloc;
use core::ptr::NonNull;
use core::{fmt, mem};

use super::per_cpu::{array_of, Line, PerCpu, SLOTS};
use super::retired::{allocate, deallocate, NoMemory, RcuHead, Retired};
use super::SpinLock;
use crate::arch::atomic::Ordering::{Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::arch::{smp_load_acquire, smp_mb, smp_mb__after_atomic};
use crate::platform::{relax, Platform, Section};

/// This many waiting objects are worth a look at the readers' cache lines.
const BATCH: usize = if MODELLED { 1 } else { 32 };

/// With this many waiting, whoever adds more waits for the readers.
const BACKLOG: usize = 1024;

/// An RCU domain, with the allocator for the objects that it protects.
///
/// Page caches and address spaces take their memory from one; a kernel needs only one for all of
/// them. An idle CPU never holds up a grace period, and no timer or thread is involved: deferring
/// an object frees earlier ones. Fewer than 32 stay behind when there are no readers, and about
/// 1,024 at most otherwise.
///
/// Only [`read`](Self::read) may be called from an interrupt. Inside a read section, call nothing
/// that waits, allocates or frees: that includes changing or dropping a cache or an address space.
///
/// ```
/// use smp_mm::{sync::Rcu, Host};
///
/// static RCU: Rcu<Host> = Rcu::new(&std::alloc::System);
///
/// let section = RCU.read();
/// assert!(!RCU.try_synchronize());
/// drop(section);
/// RCU.synchronize();
/// ```
pub struct Rcu<P: Platform> {
    /// Written only under the lock of `queues`.
    epoch: AtomicUsize,
    allocator: &'static (dyn GlobalAlloc + Sync),
    readers: PerCpu<[AtomicUsize; 2]>,
    queues: Line<SpinLock<Queues, P>>,
}

struct Queues {
    /// Deferred in this epoch.
    fresh: Retired,
    /// Deferred in the epoch before.
    aged: Retired,
}

/// An RCU read section, with interrupts masked. Drop nested guards innermost first.
#[must_use = "the read section ends when the guard is dropped"]
pub struct RcuGuard<'a, P: Platform> {
    count: &'a AtomicUsize,
    section: Section<P>,
}

impl<P: Platform> Rcu<P> {
    const_fn! {
        /// A domain whose objects come from `allocator`.
        pub const fn new(allocator: &'static (dyn GlobalAlloc + Sync)) -> Self {
            Self {
                epoch: AtomicUsize::new(0),
                allocator,
                readers: PerCpu::new(
                    array_of![Line([AtomicUsize::new(0), AtomicUsize::new(0)]); SLOTS],
                ),
                queues: Line(SpinLock::new(Queues { fresh: Retired::new(), aged: Retired::new() })),
            }
        }
    }

    /// Starts a read section. Sections nest, and never wait.
    ///
    /// # Panics
    ///
    /// If forgotten guards have filled the count.
    #[inline]
    #[doc(alias = "rcu_read_lock")]
    pub fn read(&self) -> RcuGuard<'_, P> {
        let section = Section::enter();
        let count = &self.readers.get(section.cpu())[self.epoch.load(Relaxed) & 1];
        let old = count.fetch_add(1, Relaxed);
        // Pairs with the barrier in `advance`: either it sees this count, or we see the unlinking.
        smp_mb__after_atomic();
        let guard = RcuGuard { count, section };
        assert!(old <= usize::MAX / 2, "Rcu misuse: too many read sections");
        guard
    }

    /// Advances the epoch unless a reader is in the way, and moves what that frees to `ready`.
    fn advance(&self, queues: &mut Queues, ready: &mut Retired) -> bool {
        let next = self.epoch.load(Relaxed).wrapping_add(1);
        // Pairs with the barrier in `read`.
        smp_mb();
        // Acquire: pairs with the release in `RcuGuard::drop`.
        if self.readers.iter().any(|counts| smp_load_acquire(&counts[next & 1]) != 0) {
            return false;
        }
        self.epoch.store(next, Relaxed);
        ready.append(mem::replace(&mut queues.aged, mem::take(&mut queues.fresh)));
        true
    }

    /// Runs `step` under the lock, and then frees what it found ready.
    #[inline]
    fn collect<R>(&self, step: impl FnOnce(&mut Queues, &mut Retired) -> R) -> R {
        let mut ready = Retired::new();
        let result = {
            let section = Section::enter();
            let mut queues = self.queues.lock(&section);
            step(&mut queues, &mut ready)
        };
        // SAFETY: only `advance` fills `ready`, with objects that have seen two advances.
        unsafe { ready.free(self.allocator) };
        result
    }

    /// Completes a grace period if that needs no waiting, and says whether it did.
    pub fn try_synchronize(&self) -> bool {
        self.collect(|queues, ready| self.advance(queues, ready) && self.advance(queues, ready))
    }

    /// Spins until every read section that has begun is over, and frees what was deferred before
    /// the call. Another CPU may still be freeing its share of that.
    #[doc(alias = "synchronize_rcu")]
    pub fn synchronize(&self) {
        let mut start = None;
        while !self.collect(|queues, ready| {
            let start = *start.get_or_insert(self.epoch.load(Relaxed));
            while self.epoch.load(Relaxed).wrapping_sub(start) < 2 {
                if !self.advance(queues, ready) {
                    return false;
                }
            }
            true
        }) {
            relax::<P>();
        }
    }

    /// Calls the function in `head` once every read section that has begun is over. It may free
    /// earlier objects, and waits for the readers if too many have piled up.
    ///
    /// # Safety
    ///
    /// No new read section can find the object. `head` stays valid and is not deferred again until
    /// its function runs, and it is sound to run that once, on any CPU.
    #[doc(alias = "call_rcu")]
    pub unsafe fn defer(&self, head: NonNull<RcuHead>) {
        let mut one = Retired::new();
        // SAFETY: the caller's contract.
        unsafe { one.push(head) };
        self.retire(one);
    }

    /// [`defer`](Self::defer) for a whole queue.
    #[inline]
    pub(crate) fn retire(&self, objects: Retired) {
        if objects.len() != 0 {
            self.enqueue(objects);
        }
    }

    fn enqueue(&self, objects: Retired) {
        let backlog = self.collect(|queues, ready| {
            queues.fresh.append(objects);
            if queues.len() >= BATCH && self.advance(queues, ready) {
                self.advance(queues, ready);
            }
            queues.len()
        });
        if backlog >= BACKLOG {
            self.synchronize();
        }
    }

    /// Moves what `make` returns to the heap.
    #[inline]
    pub(crate) fn allocate<T>(&self, make: impl FnOnce() -> T) -> Result<NonNull<T>, NoMemory> {
        allocate(self.allocator, make)
    }

    /// Drops and frees `object` at once.
    ///
    /// # Safety
    ///
    /// It comes from [`allocate`](Self::allocate) on this domain, and no reader can see it.
    #[inline]
    pub(crate) unsafe fn deallocate<T>(&self, object: NonNull<T>) {
        // SAFETY: the caller's contract.
        unsafe { deallocate(object, self.allocator) }
    }
}

impl Queues {
    fn len(&self) -> usize {
        self.fresh.len() + self.aged.len()
    }
}

impl<P: Platform> Drop for Rcu<P> {
    fn drop(&mut self) {
        let Queues { fresh, aged } = self.queues.0.get_mut();
        aged.append(mem::take(fresh));
        // SAFETY: a read section borrows the domain, so none is left.
        unsafe { mem::take(aged).free(self.allocator) };
    }
}

impl<P: Platform> RcuGuard<'_, P> {
    #[inline]
    pub(crate) fn section(&self) -> &Section<P> {
        &self.section
    }
}

impl<P: Platform> Drop for RcuGuard<'_, P> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the acquire in `advance`.
        self.count.fetch_sub(1, Release);
    }
}

impl<P: Platform> fmt::Debug for Rcu<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rcu").field("epoch", &self.epoch.load(Relaxed)).finish_non_exhaustive()
    }
}

impl<P: Platform> fmt::Debug for RcuGuard<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuGuard").finish_non_exhaustive()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Read-copy-update that needs nothing from the scheduler.
//!
//! Each reader records on its CPU's cache line whether it found the epoch in an even or an odd
//! phase. The epoch advances when no CPU has a reader of the *other* phase. Two advances have
//! therefore seen both kinds absent, so every reader from before them has left, whichever it was.

use core::alloc::GlobalAlloc;
use core::ptr::NonNull;
use core::{fmt, mem};

use super::per_cpu::{array_of, Line, PerCpu, SLOTS};
use super::retired::{allocate, deallocate, NoMemory, RcuHead, Retired};
use super::SpinLock;
use crate::arch::atomic::Ordering::{Relaxed, Release};
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::arch::{cmpxchg, smp_load_acquire, smp_mb, smp_mb__after_atomic, smp_store_release};
use crate::platform::{relax, Platform, Section};

/// This many waiting objects are worth a look at the readers' cache lines.
const BATCH: usize = if MODELLED { 1 } else { 32 };

/// With this many waiting, whoever adds more waits for the readers.
const BACKLOG: usize = 1024;

/// What an advance adds to the epoch, which is odd so that it is never zero.
const STEP: usize = 2;

fn phase(epoch: usize) -> usize {
    epoch / STEP % 2
}

/// Whether a call that allocates or retires may wait for other CPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiting {
    Allowed,
    /// For a `try_` call: it never waits for readers, and never runs the barrier on all CPUs.
    #[allow(dead_code)]
    Forbidden,
}

/// The readers on one CPU.
struct Readers {
    /// Zero, or the epoch that one reader found. It alone may write this, and so leaves with a
    /// plain store.
    first: AtomicUsize,
    /// How many others there are of each phase: nested sections, and CPUs that share the slot.
    others: [AtomicUsize; 2],
}

impl Readers {
    const_fn! {
        const fn new() -> Self {
            Self { first: AtomicUsize::new(0), others: [AtomicUsize::new(0), AtomicUsize::new(0)] }
        }
    }

    #[cold]
    fn join_others(&self, epoch: usize) -> &AtomicUsize {
        let count = &self.others[phase(epoch)];
        if count.fetch_add(1, Relaxed) > usize::MAX / 2 {
            count.fetch_sub(1, Relaxed);
            panic!("Rcu misuse: too many read sections");
        }
        // Pairs with the barrier in `advance`, as the exchange in `read` does.
        smp_mb__after_atomic();
        count
    }

    fn has(&self, wanted: usize) -> bool {
        // Acquire, both: pairs with the releases in `RcuGuard::drop`.
        let first = smp_load_acquire(&self.first);
        (first != 0 && phase(first) == wanted) || smp_load_acquire(&self.others[wanted]) != 0
    }
}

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
    readers: PerCpu<Readers>,
    queues: Line<SpinLock<Queues, P>>,
}

struct Queues {
    /// Deferred in this epoch.
    fresh: Retired,
    /// Deferred in the epoch before.
    aged: Retired,
}

/// An RCU read section, with interrupts masked. Drop nested guards innermost first.
///
/// A forgotten guard is a section that never ends, so no later grace period does.
#[must_use = "the read section ends when the guard is dropped"]
pub struct RcuGuard<'a, P: Platform> {
    /// The field of [`Readers`] that records this section.
    record: &'a AtomicUsize,
    is_first: bool,
    section: Section<P>,
}

impl<P: Platform> Rcu<P> {
    const_fn! {
        /// A domain whose objects come from `allocator`.
        pub const fn new(allocator: &'static (dyn GlobalAlloc + Sync)) -> Self {
            Self {
                epoch: AtomicUsize::new(1),
                allocator,
                readers: PerCpu::new(array_of![Line(Readers::new()); SLOTS]),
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
        let (readers, epoch) = (self.readers.get(section.cpu()), self.epoch.load(Relaxed));
        // Full barrier: pairs with the one in `advance`. Either that sees this reader, or we see
        // the unlinking.
        if cmpxchg(&readers.first, 0, epoch).is_ok() {
            RcuGuard { record: &readers.first, is_first: true, section }
        } else {
            RcuGuard { record: readers.join_others(epoch), is_first: false, section }
        }
    }

    /// Advances the epoch unless a reader is in the way, and moves what that frees to `ready`.
    fn advance(&self, queues: &mut Queues, ready: &mut Retired) -> bool {
        let next = self.epoch.load(Relaxed).wrapping_add(STEP);
        // Pairs with the barriers in `read` and `join_others`.
        smp_mb();
        if self.readers.iter().any(|readers| readers.has(phase(next))) {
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
    #[must_use = "a reader may have been in the way"]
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
            while self.epoch.load(Relaxed).wrapping_sub(start) < 2 * STEP {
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
    /// earlier objects, and waits for the readers if too many have piled up. Those functions run
    /// with interrupts as the caller had them; one that panics leaks the rest of its batch.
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
        self.retire(Waiting::Allowed, one);
    }

    /// [`defer`](Self::defer) for a whole queue.
    #[inline]
    pub(crate) fn retire(&self, waiting: Waiting, objects: Retired) {
        if objects.len() != 0 {
            self.enqueue(waiting, objects);
        }
    }

    fn enqueue(&self, waiting: Waiting, objects: Retired) {
        let backlog = self.collect(|queues, ready| {
            queues.fresh.append(objects);
            if queues.len() >= BATCH && self.advance(queues, ready) {
                self.advance(queues, ready);
            }
            queues.len()
        });
        if backlog >= BACKLOG && waiting == Waiting::Allowed {
            self.synchronize();
        }
    }

    /// Frees `objects` without a grace period.
    ///
    /// # Safety
    ///
    /// They are of this domain, and no reader can see them.
    pub(crate) unsafe fn free_now(&self, objects: Retired) {
        // SAFETY: the caller's contract.
        unsafe { objects.free(self.allocator) }
    }

    /// Moves what `make` returns to the heap.
    #[inline]
    pub(crate) fn allocate<T>(
        &self,
        _waiting: Waiting,
        make: impl FnOnce() -> T,
    ) -> Result<NonNull<T>, NoMemory> {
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
        // Release, both: pairs with the acquires in `Readers::has`.
        if self.is_first {
            smp_store_release(self.record, 0);
        } else {
            self.record.fetch_sub(1, Release);
        }
    }
}

impl<P: Platform> fmt::Debug for Rcu<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rcu")
            .field("epoch", &(self.epoch.load(Relaxed) / STEP))
            .finish_non_exhaustive()
    }
}

impl<P: Platform> fmt::Debug for RcuGuard<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuGuard").finish_non_exhaustive()
    }
}

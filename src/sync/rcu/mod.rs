// SPDX-License-Identifier: MIT OR Apache-2.0

//! Read-copy-update that needs nothing from the scheduler.
//!
//! Each reader records on its CPU's cache line whether it found the epoch in an even or an odd
//! phase. The epoch advances when no CPU has a reader of the *other* phase. Two advances have
//! therefore seen both kinds absent, so every reader from before them has left, whichever it was.
//!
//! In an asymmetric domain a reader may record itself with a plain store, which can stay in its
//! store buffer. A barrier on all CPUs then comes between the unlinking and the two advances: a
//! reader either shows after that, or began late enough to see the unlinking.

mod grace;
mod queues;
mod readers;
mod retired;

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::NonNull;

use self::queues::Queues;
pub use self::readers::RcuGuard;
use self::readers::{Readers, STEP};
use self::retired::deallocate;
pub use self::retired::RcuHead;
pub(crate) use self::retired::{NoMemory, Retired};
use super::per_cpu::{array_of, Line, PerCpu};
use super::SpinLock;
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::platform::{BarrierHooks, CpuBarrier, Platform, SLOTS};

/// Whether a call that allocates or retires may wait for other CPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiting {
    Allowed,
    /// For a `try_` call: it never waits for readers, and never runs the barrier on all CPUs.
    Forbidden,
}

/// An RCU domain, with the allocator for the objects that it protects.
///
/// Page caches and address spaces take their memory from one; a kernel needs only one for all of
/// them. An idle CPU never holds up a grace period, and no timer or thread is involved: deferring
/// an object frees earlier ones. Fewer than 32 stay behind when there are no readers, and about
/// 1,024 at most otherwise. A `try_` call may leave more, and the next allocation then waits in its
/// place; with 16,384 waiting, one that may not wait fails.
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
    readers: PerCpu<Readers>,
    /// Written only under the lock of `queues`.
    epoch: AtomicUsize,
    /// What makes the domain asymmetric.
    hooks: Option<&'static BarrierHooks>,
    /// Not zero if a call that may not wait has left a backlog. Written only under the lock.
    overdue: AtomicUsize,
    allocator: &'static (dyn GlobalAlloc + Sync),
    queues: Line<SpinLock<Queues, P>>,
}

impl<P: CpuBarrier> Rcu<P> {
    const_fn! {
        /// As [`new`](Self::new), but a read section takes no locked instruction and no full barrier
        /// on a CPU whose number is [exclusive](CpuBarrier::is_exclusive).
        ///
        /// Grace periods pay instead, with one [`CpuBarrier::barrier_on_all_cpus`] for 512 objects, so fewer than
        /// that stay behind when there are no readers. [`synchronize`](Self::synchronize) and an
        /// allocation that has failed run one too. No `try_` call does, nor does dropping a cache
        /// or an address space.
        ///
        /// ```
        /// use smp_mm::{sync::Rcu, Host};
        ///
        /// static RCU: Rcu<Host> = Rcu::asymmetric(&std::alloc::System);
        ///
        /// drop(RCU.read());
        /// RCU.synchronize();
        /// ```
        pub const fn asymmetric(allocator: &'static (dyn GlobalAlloc + Sync)) -> Self {
            Self::with_hooks(allocator, Some(BarrierHooks::of::<P>()))
        }
    }
}

impl<P: Platform> Rcu<P> {
    const_fn! {
        /// A domain whose objects come from `allocator`.
        pub const fn new(allocator: &'static (dyn GlobalAlloc + Sync)) -> Self {
            Self::with_hooks(allocator, None)
        }
    }

    const_fn! {
        const fn with_hooks(
            allocator: &'static (dyn GlobalAlloc + Sync),
            hooks: Option<&'static BarrierHooks>,
        ) -> Self {
            Self {
                epoch: AtomicUsize::new(1),
                hooks,
                overdue: AtomicUsize::new(0),
                allocator,
                readers: PerCpu::new(array_of![Line(Readers::new()); SLOTS]),
                queues: Line(SpinLock::new(Queues::new())),
            }
        }
    }

    pub(crate) fn allocator(&self) -> &'static (dyn GlobalAlloc + Sync) {
        self.allocator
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

    /// Moves what `make` returns to the heap. It may free deferred objects, so call it outside any
    /// section. It fails only if a grace period that waits for no reader does not help.
    #[inline]
    pub(crate) fn allocate<T>(
        &self,
        waiting: Waiting,
        make: impl FnOnce() -> T,
    ) -> Result<NonNull<T>, NoMemory> {
        const { assert!(size_of::<T>() != 0) };
        if self.overdue.load(Relaxed) != 0 {
            self.catch_up(waiting)?;
        }
        // SAFETY: the size is not zero.
        let ask = || NonNull::new(unsafe { self.allocator.alloc(Layout::new::<T>()) });
        let memory = ask().or_else(|| self.free_some(waiting).then(ask)?);
        let object = memory.ok_or(NoMemory)?.cast::<T>();
        // SAFETY: fresh memory with the layout of a `T`.
        unsafe { object.write(make()) };
        Ok(object)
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

impl<P: Platform> Drop for Rcu<P> {
    fn drop(&mut self) {
        let queues = self.queues.0.get_mut();
        queues.admit_all();
        let mut all = queues.age();
        all.append(queues.age());
        // SAFETY: a read section borrows the domain, so none is left.
        unsafe { all.free(self.allocator) };
    }
}

impl<P: Platform> fmt::Debug for Rcu<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rcu")
            .field("epoch", &(self.epoch.load(Relaxed) / STEP))
            .finish_non_exhaustive()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The address space itself: its fields, its lock and its end.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::Range;
use core::{fmt, iter, mem};

use super::lock::{FairLock, Patience};
use super::mapping::Hooks;
use super::spares::Spares;
use super::stats::Hits;
use super::tree::{Steps, Tree};
use super::vma::{Sequence, Vma};
use super::{Error, Options, ReadGuard, Stats, WriteGuard};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicUsize};
use crate::sync::{Line, Rcu};
use crate::Platform;

/// An ordered map from address ranges (VMAs) to the kernel's `T`, whose faults lock only one VMA.
///
/// See the [module](super) for an example and the locking rules. Dropping a space passes every `T`
/// to [`abandon`](super::Mapping::abandon), frees all of its memory and waits for an RCU grace
/// period. In an [asymmetric](Rcu::asymmetric) domain it leaves that to the next batch.
#[doc(alias = "mm_struct")]
pub struct AddressSpace<T, P: Platform> {
    pub(super) shared: Line<Shared<P>>,
    pub(super) lock: FairLock<P>,
    pub(super) sequence: Sequence,
    /// Counts the tree's rebalancing.
    pub(super) moves: Steps,
    pub(super) fallbacks: AtomicUsize,
    /// Protected by `lock`. The cell also makes the space invariant in `T`.
    pub(super) ledger: UnsafeCell<Ledger<T, P>>,
    owns: PhantomData<T>,
}

/// What every fault reads, and writers almost never write.
pub(super) struct Shared<P: Platform> {
    /// Its items are attached `Vma<T, P>`s from `rcu`, which the space owns.
    pub(super) tree: Tree,
    pub(super) hits: Hits,
    pub(super) rcu: &'static Rcu<P>,
    pub(super) options: Options,
}

pub(super) struct Ledger<T, P: Platform> {
    pub(super) vmas: usize,
    pub(super) hooks: Hooks<T>,
    pub(super) spares: Spares<T, P>,
}

// SAFETY: the space owns its `T`s, and nothing else in it is tied to a thread.
unsafe impl<T: Send, P: Platform> Send for AddressSpace<T, P> {}
// SAFETY: as a reader-writer lock, it shares `&T` between threads and lets any of them take a `T`.
unsafe impl<T: Send + Sync, P: Platform> Sync for AddressSpace<T, P> {}

impl<T, P: Platform> AddressSpace<T, P> {
    const_fn! {
        /// An empty space with the default [`Options`], whose memory comes from `rcu`. It allocates
        /// nothing yet.
        pub const fn new(rcu: &'static Rcu<P>) -> Self {
            Self::with_options(rcu, Options::new())
        }
    }

    const_fn! {
        /// As [`new`](Self::new), with other bounds, page size or VMA limit.
        pub const fn with_options(rcu: &'static Rcu<P>, options: Options) -> Self {
            let ledger = Ledger { vmas: 0, hooks: Hooks::UNKNOWN, spares: Spares::new() };
            Self {
                shared: Line(Shared { tree: Tree::new(), hits: Hits::new(), rcu, options }),
                lock: FairLock::new(),
                sequence: Sequence::new(),
                moves: Steps::new(),
                fallbacks: AtomicUsize::new(0),
                ledger: UnsafeCell::new(ledger),
                owns: PhantomData,
            }
        }
    }

    /// Keeps the whole map from changing. It sleeps while a writer has the lock or is ahead in the
    /// queue, so a thread must not take it twice.
    ///
    /// # Panics
    ///
    /// If forgotten guards have filled the lock's count.
    #[doc(alias = "mmap_read_lock")]
    pub fn read(&self) -> ReadGuard<'_, T, P> {
        ReadGuard::lock(self, Patience::Forever).unwrap_or_else(|error| misuse(error))
    }

    /// As [`read`](Self::read), if that needs no waiting.
    #[must_use = "the lock is released when the guard is dropped"]
    pub fn try_read(&self) -> Option<ReadGuard<'_, T, P>> {
        ReadGuard::lock(self, Patience::Never).ok()
    }

    /// As [`read`](Self::read), but asks `abort` before each sleep.
    ///
    /// # Errors
    ///
    /// [`Error::Aborted`] if it returns `true`; [`Error::TooManyReaders`].
    #[doc(alias = "mmap_read_lock_killable")]
    pub fn read_abortable(&self, abort: &dyn Fn() -> bool) -> Result<ReadGuard<'_, T, P>, Error> {
        ReadGuard::lock(self, Patience::Until(abort))
    }

    /// Takes the lock for changing the map. Faults go on in every VMA that the guard leaves alone.
    #[inline]
    #[doc(alias = "mmap_write_lock")]
    pub fn write(&self) -> WriteGuard<'_, T, P> {
        WriteGuard::lock(self, Patience::Forever).unwrap_or_else(|error| misuse(error))
    }

    /// As [`write`](Self::write), if that needs no waiting. The guard's operations never sleep for
    /// a VMA either: they fail with [`Error::WouldBlock`].
    #[must_use = "the lock is released when the guard is dropped"]
    pub fn try_write(&self) -> Option<WriteGuard<'_, T, P>> {
        WriteGuard::lock(self, Patience::Never).ok()
    }

    /// As [`write`](Self::write), but asks `abort` before each sleep. So do the guard's operations.
    ///
    /// # Errors
    ///
    /// [`Error::Aborted`] if it returns `true`.
    #[doc(alias = "mmap_write_lock_killable")]
    pub fn write_abortable<'a>(
        &'a self,
        abort: &'a dyn Fn() -> bool,
    ) -> Result<WriteGuard<'a, T, P>, Error> {
        WriteGuard::lock(self, Patience::Until(abort))
    }

    /// How the faults so far went. It takes no lock.
    pub fn stats(&self) -> Stats {
        Stats { fast_hits: self.shared.hits.sum(), fallbacks: self.fallbacks.load(Relaxed) }
    }

    /// Makes the space as new, and passes the range and data of each VMA to `tear_down`, in address
    /// order. It allocates nothing, and waits only as dropping the space does.
    #[doc(alias = "exit_mmap")]
    pub fn clear(&mut self, tear_down: impl FnMut(Range<usize>, T)) {
        // If `tear_down` panics, dropping the old space finishes the job.
        let mut old = mem::replace(self, Self::with_options(self.shared.rcu, self.shared.options));
        old.take_vmas(tear_down);
    }

    /// Passes on every VMA. The space is then fit only to be dropped.
    fn take_vmas(&mut self, mut tear_down: impl FnMut(Range<usize>, T)) {
        let Shared { tree, rcu, .. } = &mut self.shared.0;
        // SAFETY: all of the space's memory is from `rcu`.
        while let Some(item) = unsafe { tree.dismantle(rcu) } {
            let vma = item.cast::<Vma<T, P>>();
            // SAFETY: a VMA from the tree has data. Every reader and guard borrows the space, so
            // none is left.
            let (range, data) = unsafe {
                let parts = (vma.as_ref().range(), vma.as_ref().data().read());
                rcu.deallocate(vma);
                parts
            };
            tear_down(range, data);
        }
    }

    /// Passes on every VMA, frees what the space holds, and says whether it has ever held
    /// anything. The space is then fit only to be dropped.
    pub(super) fn empty(&mut self, tear_down: impl FnMut(Range<usize>, T)) -> bool {
        self.take_vmas(tear_down);
        let Shared { hits, rcu, .. } = &mut self.shared.0;
        let spares = &mut self.ledger.get_mut().spares;
        // SAFETY: no reader is left, and all of the memory is from `rcu`.
        unsafe {
            iter::from_fn(|| spares.pop()).for_each(|vma| rcu.deallocate(vma));
            hits.free(rcu)
        }
    }

    fn end(&mut self) {
        let abandon = self.ledger.get_mut().hooks.abandon;
        if self.empty(|range, data| abandon(data, range)) {
            self.shared.rcu.tidy();
        }
    }
}

#[cold]
fn misuse(error: Error) -> ! {
    panic!("AddressSpace misuse: {error}")
}

impl<T, P: Platform> Drop for AddressSpace<T, P> {
    fn drop(&mut self) {
        /// Goes on with the other VMAs after a hook has panicked.
        struct Rest<'a, T, P: Platform>(&'a mut AddressSpace<T, P>);

        impl<T, P: Platform> Drop for Rest<'_, T, P> {
            fn drop(&mut self) {
                self.0.end();
            }
        }

        let rest = Rest(self);
        rest.0.end();
        mem::forget(rest);
    }
}

/// One line for each VMA, as in a process's maps file. It never waits for the lock.
impl<T: fmt::Debug, P: Platform> fmt::Debug for AddressSpace<T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.try_read() {
            Some(vmas) => vmas.fmt(f),
            None => f.write_str("<locked>"),
        }
    }
}

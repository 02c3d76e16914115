// SPDX-License-Identifier: MIT OR Apache-2.0

//! The fault path: from an address to a read lock on its VMA.

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use super::lock::Patience;
use super::read::maps_line;
use super::space::Shared;
use super::tree::Lookup;
use super::vma::Vma;
use super::{AddressSpace, Error, ReadGuard};
use crate::arch::atomic::Ordering::Relaxed;
use crate::Platform;

/// A read lock on one VMA, whose range and data cannot change meanwhile. It derefs to the data.
///
/// It holds neither the space's lock nor an RCU section, and may be kept across a sleep.
#[must_use = "the VMA is unlocked when the guard is dropped"]
pub struct VmaGuard<'a, T, P: Platform> {
    /// Not a reference: the VMA may be freed while `drop` is still returning.
    vma: NonNull<Vma<T, P>>,
    _count: crate::ReadGuard<'a, P>,
    data: PhantomData<&'a T>,
}

// SAFETY: the guard gives out only `&T`, and any thread may give up its count.
unsafe impl<T: Sync, P: Platform> Send for VmaGuard<'_, T, P> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync, P: Platform> Sync for VmaGuard<'_, T, P> {}

impl<T, P: Platform> AddressSpace<T, P> {
    /// Read-locks the VMA that covers `address`.
    ///
    /// It sleeps for the space's lock only if a writer has locked that VMA, or there is none.
    ///
    /// # Errors
    ///
    /// [`Error::Unmapped`]; [`Error::TooManyReaders`].
    #[inline]
    #[doc(alias = "lock_vma_under_rcu")]
    pub fn fault(&self, address: usize) -> Result<VmaGuard<'_, T, P>, Error> {
        self.lock_vma(address, Patience::Forever)
    }

    /// As [`fault`](Self::fault), but never waits, so an interrupt may call it.
    ///
    /// # Errors
    ///
    /// Also [`Error::WouldBlock`], which leaves open whether the address is mapped.
    #[inline]
    pub fn try_fault(&self, address: usize) -> Result<VmaGuard<'_, T, P>, Error> {
        self.lock_vma(address, Patience::Never)
    }

    /// As [`fault`](Self::fault), but asks `abort` before each sleep.
    ///
    /// # Errors
    ///
    /// Also [`Error::Aborted`] if it returns `true`.
    #[inline]
    pub fn fault_abortable(
        &self,
        address: usize,
        abort: &dyn Fn() -> bool,
    ) -> Result<VmaGuard<'_, T, P>, Error> {
        self.lock_vma(address, Patience::Until(abort))
    }

    #[inline]
    fn lock_vma(
        &self,
        address: usize,
        patience: Patience<'_>,
    ) -> Result<VmaGuard<'_, T, P>, Error> {
        self.lock_under_rcu::<true>(address)
            .map_or_else(|| self.lock_after_miss(address, patience), Ok)
    }

    #[inline(always)]
    fn lock_under_rcu<const QUICK: bool>(&self, address: usize) -> Option<VmaGuard<'_, T, P>> {
        let rcu = self.shared.rcu.read();
        let Shared { tree, hits, .. } = &*self.shared;
        let cpu = hits.on_cpu(rcu.section());
        let lookup = if QUICK {
            cpu.and_then(|cpu| cpu.hint.route_to(address)).map_or(Lookup::Quick, Lookup::Again)
        } else {
            Lookup::Careful
        };
        // SAFETY: the section is of the space's domain, and so keeps the VMA's memory.
        let (guard, route) = unsafe {
            let (item, route) = tree.guess(address, lookup, &rcu)?;
            (VmaGuard::<T, P>::count(item.cast())?, route)
        };
        if !guard.vma().is_released(&self.sequence) {
            return None;
        }
        // The VMA may have been split, moved or reused since the tree pointed at it.
        if !guard.range().contains(&address) {
            return None;
        }
        match cpu {
            Some(cpu) => {
                cpu.count();
                cpu.hint.set(guard.range(), route);
            }
            // The space may have got its counters since, with this VMA.
            None => match hits.on_cpu(rcu.section()) {
                Some(cpu) => cpu.count(),
                None => guard.vma().hits.count(guard.vma().has_one_reader()),
            },
        }
        Some(guard)
    }

    #[cold]
    fn lock_after_miss(
        &self,
        address: usize,
        patience: Patience<'_>,
    ) -> Result<VmaGuard<'_, T, P>, Error> {
        // A miss that is only due to a change elsewhere must not wait for the writer.
        if let Some(guard) =
            self.moves.retry(|| self.lock_under_rcu::<false>(address), Option::is_some)
        {
            return Ok(guard);
        }
        self.fallbacks.fetch_add(1, Relaxed);
        let vmas = ReadGuard::lock(self, patience)?;
        let vma = vmas.vma_at(address).ok_or(Error::Unmapped)?;
        // SAFETY: the space's lock keeps the VMA in the tree, and every writer away from it.
        unsafe { VmaGuard::count(vma) }.ok_or(Error::TooManyReaders)
    }
}

impl<T, P: Platform> VmaGuard<'_, T, P> {
    /// Takes a count, which keeps the VMA attached.
    ///
    /// # Safety
    ///
    /// The VMA is live during the call, and its space outlives the guard. The caller reads its
    /// range and data only once it knows that no writer has it.
    #[inline]
    unsafe fn count(vma: NonNull<Vma<T, P>>) -> Option<Self> {
        // SAFETY: the caller's contract; after the call, the count keeps the VMA.
        let lock = unsafe { &(*vma.as_ptr()).lock };
        Some(Self { vma, _count: lock.try_read().ok()?, data: PhantomData })
    }

    #[inline]
    fn vma(&self) -> &Vma<T, P> {
        // SAFETY: the count keeps the VMA attached.
        unsafe { self.vma.as_ref() }
    }

    /// The addresses that the VMA covers.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.vma().range()
    }
}

impl<T, P: Platform> Deref for VmaGuard<'_, T, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the VMA is attached, and a writer waits for the count before it changes the data.
        unsafe { &*self.vma().data() }
    }
}

impl<T: fmt::Debug, P: Platform> fmt::Debug for VmaGuard<'_, T, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        maps_line(f, self.range(), &**self)
    }
}

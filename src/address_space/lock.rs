// SPDX-License-Identifier: MIT OR Apache-2.0

//! The space's sleeping lock: a [`VmRefcnt`] behind a first-come, first-served queue.
//!
//! Only the front of the queue waits for the lock itself, and nobody overtakes a queue that they
//! can see. The queue decides whose turn it is and protects no data.

use core::cell::Cell;
use core::ptr::NonNull;

use super::Error;
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicU32};
use crate::platform::{Platform, Section};
use crate::primitives::wait::{address, sleep, wake_all};
use crate::sync::{SpinLock, Waiting};
use crate::{ReadError, ReadGuard, VmRefcnt, WriteGuard};

/// How long a caller waits for a lock.
#[derive(Clone, Copy)]
pub(super) enum Patience<'a> {
    Never,
    Until(&'a dyn Fn() -> bool),
    Forever,
}

impl Patience<'_> {
    /// Says whether to give up, before a sleep.
    fn check(self) -> Result<(), Error> {
        match self {
            Self::Never => Err(Error::WouldBlock),
            Self::Until(abort) if abort() => Err(Error::Aborted),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(super) fn waiting(self) -> Waiting {
        match self {
            Self::Never => Waiting::Forbidden,
            _ => Waiting::Allowed,
        }
    }

    fn is_abortable(self) -> bool {
        matches!(self, Self::Until(_))
    }

    #[inline]
    pub(super) fn write<P: Platform>(self, lock: &VmRefcnt<P>) -> Result<WriteGuard<'_, P>, Error> {
        match self {
            Self::Never => lock.try_write().ok_or(Error::WouldBlock),
            Self::Until(abort) => Ok(lock.write_abortable(abort)?),
            Self::Forever => Ok(lock.write()),
        }
    }

    fn read<P: Platform>(self, lock: &VmRefcnt<P>) -> Result<ReadGuard<'_, P>, Error> {
        loop {
            match lock.try_read() {
                Ok(guard) => return Ok(guard),
                Err(ReadError::Overflow) => return Err(Error::TooManyReaders),
                Err(_) => self.check()?,
            }
            lock.wait_for_writer(self.is_abortable());
        }
    }
}

pub(super) struct FairLock<P: Platform> {
    lock: VmRefcnt<P>,
    /// 1 while the queue has a waiter. Written under the queue's lock.
    contended: AtomicU32,
    queue: SpinLock<Queue, P>,
}

/// A chain of waiters. Each lives on its caller's stack, and leaves the chain before it dies.
struct Queue {
    first: Option<NonNull<Waiter>>,
    last: Option<NonNull<Waiter>>,
}

// SAFETY: other threads use a waiter's `next` only under the queue's lock, and the rest is atomic.
unsafe impl Send for Queue {}

struct Waiter {
    next: Cell<Option<NonNull<Waiter>>>,
    /// 1 once the waiter is at the front.
    turn: AtomicU32,
}

/// A waiter's stay in the queue.
struct Stay<'a, P: Platform> {
    lock: &'a FairLock<P>,
    waiter: &'a Waiter,
}

impl Queue {
    /// Takes `waiter` out, and returns the waiter that this brings to the front.
    fn remove(&mut self, waiter: &Waiter) -> Option<&Waiter> {
        // SAFETY: the chain's waiters are live, and cannot leave while the queue is borrowed.
        let live = |waiter: Option<NonNull<Waiter>>| waiter.map(|at| unsafe { at.as_ref() });
        let this = Some(NonNull::from(waiter));
        let (mut before, mut at) = (None, self.first);
        while at != this {
            (before, at) = (at, live(at)?.next.get());
        }
        if self.last == this {
            self.last = before;
        }
        if let Some(before) = live(before) {
            before.next.set(waiter.next.get());
            return None;
        }
        self.first = waiter.next.get();
        live(self.first)
    }
}

impl<P: Platform> FairLock<P> {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                lock: VmRefcnt::attached(),
                contended: AtomicU32::new(0),
                queue: SpinLock::new(Queue { first: None, last: None }),
            }
        }
    }

    pub(super) fn read(&self, patience: Patience<'_>) -> Result<ReadGuard<'_, P>, Error> {
        self.acquire(patience, |patience| patience.read(&self.lock))
    }

    #[inline]
    pub(super) fn write(&self, patience: Patience<'_>) -> Result<WriteGuard<'_, P>, Error> {
        self.acquire(patience, |patience| patience.write(&self.lock))
    }

    #[inline]
    fn acquire<G>(
        &self,
        patience: Patience<'_>,
        take: impl Fn(Patience<'_>) -> Result<G, Error>,
    ) -> Result<G, Error> {
        if self.contended.load(Relaxed) == 0 {
            if let result @ (Ok(_) | Err(Error::TooManyReaders)) = take(Patience::Never) {
                return result;
            }
        }
        self.in_turn(patience, take)
    }

    #[cold]
    fn in_turn<G>(
        &self,
        patience: Patience<'_>,
        take: impl Fn(Patience<'_>) -> Result<G, Error>,
    ) -> Result<G, Error> {
        patience.check()?;
        let waiter = Waiter { next: Cell::new(None), turn: AtomicU32::new(0) };
        let stay = Stay::begin(self, &waiter);
        while waiter.turn.load(Relaxed) == 0 {
            patience.check()?;
            sleep::<P>(&waiter.turn, 0, patience.is_abortable());
        }
        let guard = take(patience)?;
        // A value that is being returned would leak if leaving panicked.
        drop(stay);
        Ok(guard)
    }
}

impl<'a, P: Platform> Stay<'a, P> {
    fn begin(lock: &'a FairLock<P>, waiter: &'a Waiter) -> Self {
        let section = Section::enter();
        let mut queue = lock.queue.lock(&section);
        let this = NonNull::from(waiter);
        if let Some(last) = queue.last.replace(this) {
            // SAFETY: the chain's waiters are live.
            unsafe { last.as_ref() }.next.set(Some(this));
        } else {
            queue.first = Some(this);
            waiter.turn.store(1, Relaxed);
            lock.contended.store(1, Relaxed);
        }
        Self { lock, waiter }
    }

    fn end(&self, section: Option<Section<P>>) {
        let mut queue = match &section {
            Some(section) => self.lock.queue.lock(section),
            None => self.lock.queue.lock_unmasked(),
        };
        // It may die as soon as the queue is unlocked, so only its address is kept.
        let promoted = queue.remove(self.waiter).map(|front| {
            front.turn.store(1, Relaxed);
            address(&front.turn)
        });
        if queue.first.is_none() {
            self.lock.contended.store(0, Relaxed);
        }
        drop(queue);
        drop(section);
        if let Some(address) = promoted {
            wake_all::<P>(address);
        }
    }
}

impl<P: Platform> Drop for Stay<'_, P> {
    fn drop(&mut self) {
        /// Leaves even if the platform panics, or the queue would point at a dead stack frame.
        struct Leave<'a, P: Platform>(&'a Stay<'a, P>, Option<Section<P>>);

        impl<P: Platform> Drop for Leave<'_, P> {
            fn drop(&mut self) {
                self.0.end(self.1.take());
            }
        }

        let mut leave = Leave(self, None);
        leave.1 = Some(Section::enter());
    }
}

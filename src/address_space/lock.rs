// SPDX-License-Identifier: MIT OR Apache-2.0

//! The space's sleeping lock: a [`VmRefcnt`] behind a first-come, first-served queue.
//!
//! Only the front of the queue waits for the lock itself, and nobody overtakes a queue that they
//! can see. The queue decides whose turn it is and protects no data.
//!
//! A sleeper in the queue would put everyone who comes after it to sleep, and they the next, for
//! ever: a convoy. So a newcomer first spins outside the queue, for a bounded time that outlasts a
//! short hold and a sleeper's waking, and the front spins again before it sleeps.

use core::cell::Cell;
use core::ptr::NonNull;

use super::Error;
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicU32, MODELLED};
use crate::platform::{relax, Platform, Section};
use crate::primitives::wait::{address, sleep, wake_all};
use crate::sync::{SpinLock, Waiting};
use crate::{ReadError, ReadGuard, VmRefcnt, WriteGuard, VMA_LOCK_OFFSET};

/// An attached lock that nobody has.
const FREE: u32 = 1;

/// How many spins outlast a short hold of a lock. A spin only repeats the first attempt, so models
/// have none.
const HOLD_SPINS: u32 = if MODELLED { 0 } else { 256 };

/// How many more a newcomer spends while the lock is free, and waits for a sleeper to wake.
const WAKE_SPINS: u32 = 8192;

/// A newcomer looks at the lock once in this many spins. The holder keeps its cache lines meanwhile,
/// and may have several turns.
const BACKOFF: u32 = 64;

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

    /// Spins through a short hold of a lock, unless the caller never waits.
    fn spin_while<P: Platform>(self, is_held: impl Fn() -> bool) {
        if !matches!(self, Self::Never) {
            (0..HOLD_SPINS).take_while(|_| is_held()).for_each(|_| relax::<P>());
        }
    }

    #[inline]
    pub(super) fn write<P: Platform>(self, lock: &VmRefcnt<P>) -> Result<WriteGuard<'_, P>, Error> {
        match (lock.try_write(), self) {
            (Some(guard), _) => Ok(guard),
            (None, Self::Never) => Err(Error::WouldBlock),
            (None, _) => self.wait_to_write(lock),
        }
    }

    #[cold]
    fn wait_to_write<P: Platform>(self, lock: &VmRefcnt<P>) -> Result<WriteGuard<'_, P>, Error> {
        self.spin_while::<P>(|| lock.raw() != FREE);
        match self {
            Self::Until(abort) => Ok(lock.write_abortable(abort)?),
            _ => Ok(lock.write()),
        }
    }

    fn read<P: Platform>(self, lock: &VmRefcnt<P>) -> Result<ReadGuard<'_, P>, Error> {
        self.spin_while::<P>(|| lock.raw() >= VMA_LOCK_OFFSET);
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
        self.attempt(&take).unwrap_or_else(|| self.in_turn(patience, take))
    }

    /// Tries the lock, unless somebody is queued for it.
    #[inline]
    fn attempt<G>(
        &self,
        take: &impl Fn(Patience<'_>) -> Result<G, Error>,
    ) -> Option<Result<G, Error>> {
        let result = (self.contended.load(Relaxed) == 0).then(|| take(Patience::Never))?;
        (!matches!(result, Err(Error::WouldBlock))).then_some(result)
    }

    #[cold]
    fn in_turn<G>(
        &self,
        patience: Patience<'_>,
        take: impl Fn(Patience<'_>) -> Result<G, Error>,
    ) -> Result<G, Error> {
        let (mut held, mut waking) = (0, 0);
        let most_held = if matches!(patience, Patience::Never) { 0 } else { HOLD_SPINS };
        while held < most_held && waking < WAKE_SPINS {
            (0..BACKOFF).for_each(|_| relax::<P>());
            if let Some(result) = self.attempt(&take) {
                return result;
            }
            *if self.lock.raw() == FREE { &mut waking } else { &mut held } += BACKOFF;
        }
        patience.check()?;
        let waiter = Waiter { next: Cell::new(None), turn: AtomicU32::new(0) };
        let stay = Stay::begin(self, &waiter);
        patience.spin_while::<P>(|| waiter.turn.load(Relaxed) == 0);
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

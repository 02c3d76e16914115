// SPDX-License-Identifier: MIT OR Apache-2.0

//! Deferring objects, and the grace periods that free them.

use core::mem;
use core::ptr::NonNull;

use super::queues::{Mark, Queues};
use super::readers::STEP;
use super::retired::{NoMemory, RcuHead, Retired};
use super::{Rcu, Waiting};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::MODELLED;
use crate::arch::smp_mb;
use crate::platform::{no_unwind, relax, Platform, Section};

/// This many waiting objects are worth a look at the readers' cache lines.
const BATCH: usize = if MODELLED { 1 } else { 32 };

/// This many are worth a barrier on all CPUs.
const BARRIER_BATCH: usize = if MODELLED { 1 } else { 512 };

/// With this many waiting, whoever adds more waits for the readers. If it may not, the next
/// allocation does.
const BACKLOG: usize = 1024;

/// With this many waiting, an allocation that may not wait fails.
const LIMIT: usize = 16 * BACKLOG;

/// The holder of a domain's lock.
struct Collector<'a, P: Platform> {
    rcu: &'a Rcu<P>,
    queues: &'a mut Queues,
    /// Objects that have seen two advances, to be freed after the unlock.
    ready: &'a mut Retired,
    cpu: usize,
}

impl<P: Platform> Collector<'_, P> {
    /// Whether every read section that has begun shows without a barrier on all CPUs.
    fn is_alone(&self) -> bool {
        let Some(hooks) = self.rcu.hooks else { return true };
        // Pairs with the `Readers::exchange` that first uses a slot's own word.
        smp_mb();
        let is_vacant = |cpu| no_unwind(|| (hooks.is_vacant)(cpu));
        let mut slots = self.rcu.readers.iter().enumerate();
        slots.all(|(cpu, readers)| cpu == self.cpu || !readers.may_hide() || is_vacant(cpu))
    }

    /// Admits the new objects if that needs no barrier, and says whether it did.
    fn try_admit(&mut self) -> bool {
        self.is_alone().then(|| self.queues.admit_all()).is_some()
    }

    /// Advances the epoch unless a reader is in the way.
    fn advance(&mut self) -> bool {
        let next = self.rcu.epoch.load(Relaxed).wrapping_add(STEP);
        // Pairs with the barriers in `Readers::exchange` and `join_others`.
        smp_mb();
        if self.rcu.readers.iter().any(|readers| readers.has_phase_of(next)) {
            return false;
        }
        self.rcu.epoch.store(next, Relaxed);
        self.ready.append(self.queues.age());
        true
    }

    fn advance_twice(&mut self) -> bool {
        self.advance() && self.advance()
    }

    /// Does all that needs neither waiting nor a barrier, and says whether that was a grace period.
    fn try_synchronize(&mut self) -> bool {
        let admitted = self.try_admit();
        self.advance_twice() && admitted
    }

    fn push(&mut self, waiting: Waiting, objects: Retired) {
        let batches = self.queues.new_len() / BATCH;
        self.queues.push(objects);
        if self.rcu.hooks.is_none() || self.queues.new_len() / BATCH != batches {
            self.try_admit();
        }
        if self.queues.admitted_len() >= BATCH {
            self.advance_twice();
        }
        if waiting == Waiting::Forbidden && self.queues.len() >= BACKLOG {
            self.rcu.overdue.store(1, Relaxed);
        }
    }
}

/// Objects on their way to a domain, which get there even if the platform panics first.
struct Delivery<'a, P: Platform> {
    rcu: &'a Rcu<P>,
    objects: Retired,
}

impl<P: Platform> Drop for Delivery<'_, P> {
    fn drop(&mut self) {
        if self.objects.len() != 0 {
            // No section is to be had. No interrupt takes this lock, so that costs only latency.
            let mut queues = self.rcu.queues.lock_unmasked();
            queues.push(mem::take(&mut self.objects));
            if self.rcu.hooks.is_none() {
                queues.admit_all();
            }
        }
    }
}

impl<P: Platform> Rcu<P> {
    /// Runs `step` under the lock, and then frees what it found ready.
    #[inline]
    fn collect<R>(&self, step: impl FnOnce(&mut Collector<'_, P>) -> R) -> R {
        let mut ready = Retired::new();
        let result = {
            let section = Section::enter();
            let queues = &mut *self.queues.lock(&section);
            step(&mut Collector { rcu: self, queues, ready: &mut ready, cpu: section.cpu() })
        };
        // SAFETY: only `advance` fills `ready`, with admitted objects that have seen two advances.
        unsafe { ready.free(self.allocator) };
        result
    }

    /// Runs the barrier on all CPUs, admits what `mark` covers, and then is [`collect`](Self::collect).
    fn collect_after_barrier<R>(
        &self,
        mark: Option<Mark>,
        step: impl FnOnce(&mut Collector<'_, P>) -> R,
    ) -> R {
        if let (Some(hooks), Some(_)) = (self.hooks, mark) {
            // Pairs with the compiler fence in `read`.
            no_unwind(hooks.run);
        }
        self.collect(|held| {
            if let Some(mark) = mark {
                // SAFETY: every caller has the mark from this domain.
                unsafe { held.queues.admit(mark) };
            }
            step(held)
        })
    }

    /// Completes a grace period if that needs no waiting, and says whether it did.
    ///
    /// It never runs the barrier on all CPUs. So in an [`asymmetric`](Self::asymmetric) domain it
    /// also fails once another CPU has read with a plain store, unless that CPU's number is vacant.
    #[must_use = "a reader may have been in the way"]
    pub fn try_synchronize(&self) -> bool {
        self.collect(|held| held.try_synchronize())
    }

    /// Spins until every read section that has begun is over, and frees what was deferred before
    /// the call. Another CPU may still be freeing its share of that.
    #[doc(alias = "synchronize_rcu")]
    pub fn synchronize(&self) {
        let needs_barrier = |held: &mut Collector<'_, P>| {
            let admitted = held.try_admit();
            (!admitted).then(|| held.queues.mark())
        };
        let (mut mark, mut start) = (self.hooks.and_then(|_| self.collect(needs_barrier)), None);
        while !self.collect_after_barrier(mark.take(), |held| {
            let start = *start.get_or_insert(self.epoch.load(Relaxed));
            while self.epoch.load(Relaxed).wrapping_sub(start) < 2 * STEP {
                if !held.advance() {
                    return false;
                }
            }
            true
        }) {
            relax::<P>();
        }
    }

    /// Frees what a structure that is being dropped has left waiting. In an asymmetric domain, what
    /// would need a barrier stays for the next batch.
    pub(crate) fn tidy(&self) {
        match self.hooks {
            None => self.synchronize(),
            Some(_) => _ = self.try_synchronize(),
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
        // SAFETY: the caller's contract.
        self.enqueue(Waiting::Allowed, unsafe { Retired::of(head) });
    }

    /// As [`defer`](Self::defer), but it never waits for readers or runs the barrier on all CPUs. If
    /// too many objects have piled up it returns `false`, and the object is still the caller's.
    ///
    /// # Safety
    ///
    /// As [`defer`](Self::defer), but that a refused `head` may be deferred again.
    #[must_use = "a refused object is never freed"]
    pub unsafe fn try_defer(&self, head: NonNull<RcuHead>) -> bool {
        // SAFETY: the caller's contract.
        let mut delivery = Delivery { rcu: self, objects: unsafe { Retired::of(head) } };
        self.collect(|held| {
            let objects = mem::take(&mut delivery.objects);
            if held.queues.len() >= BACKLOG {
                held.try_synchronize();
            }
            (held.queues.len() < BACKLOG).then(|| held.push(Waiting::Forbidden, objects)).is_some()
        })
    }

    /// [`defer`](Self::defer) for a whole queue.
    #[inline]
    pub(crate) fn retire(&self, waiting: Waiting, objects: Retired) {
        if objects.len() != 0 {
            self.enqueue(waiting, objects);
        }
    }

    fn enqueue(&self, waiting: Waiting, objects: Retired) {
        let mut delivery = Delivery { rcu: self, objects };
        let (backlog, mark) = self.collect(|held| {
            held.push(waiting, mem::take(&mut delivery.objects));
            let is_due = waiting == Waiting::Allowed && held.queues.unmarked_len() >= BARRIER_BATCH;
            (held.queues.len(), is_due.then(|| held.queues.mark()))
        });
        if waiting == Waiting::Allowed && backlog >= BACKLOG {
            self.synchronize();
        } else if mark.is_some() {
            self.collect_after_barrier(mark, |held| held.advance_twice());
        }
    }

    /// Works off the backlog that calls which may not wait have left.
    #[cold]
    pub(super) fn catch_up(&self, waiting: Waiting) -> Result<(), NoMemory> {
        let backlog = self.collect(|held| {
            held.try_synchronize();
            if held.queues.len() < BACKLOG {
                self.overdue.store(0, Relaxed);
            }
            held.queues.len()
        });
        match waiting {
            Waiting::Allowed if backlog >= BACKLOG => self.synchronize(),
            Waiting::Forbidden if backlog >= LIMIT => return Err(NoMemory),
            _ => (),
        }
        Ok(())
    }

    /// Frees what it can without waiting for a reader, and says whether there was anything.
    #[cold]
    pub(super) fn free_some(&self, waiting: Waiting) -> bool {
        let (freed, mark) = self.collect(|held| {
            held.try_synchronize();
            let is_due = waiting == Waiting::Allowed && held.queues.new_len() != 0;
            (held.ready.len() != 0, is_due.then(|| held.queues.mark()))
        });
        // Another CPU may free the marked objects first, so a whole grace period is worth a retry.
        let step = |held: &mut Collector<'_, P>| held.advance_twice() || held.ready.len() != 0;
        (mark.is_some() && self.collect_after_barrier(mark, step)) || freed
    }
}

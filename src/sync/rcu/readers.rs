// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a read section is recorded, and how a grace period finds it.

use core::fmt;
use core::sync::atomic::compiler_fence;

use super::Rcu;
use crate::arch::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::arch::{cmpxchg, smp_load_acquire, smp_mb__after_atomic, smp_store_release};
use crate::platform::{Platform, Section, SLOTS};

/// What an advance adds to the epoch. An epoch is odd, and so neither [`IDLE`] nor [`UNUSED`].
pub(super) const STEP: usize = 2;

/// A word that records no section.
const IDLE: usize = 0;

/// An `own` word that never has recorded one.
const UNUSED: usize = 2;

/// The most sections that one of `others` counts.
const MAX_OTHERS: usize = if MODELLED { 8 } else { usize::MAX / 2 };

fn phase(epoch: usize) -> usize {
    epoch / STEP % 2
}

/// The readers on one CPU.
pub(super) struct Readers {
    /// [`UNUSED`], [`IDLE`], or the epoch that a reader with an exclusive number found. Only the
    /// number's holder enters here, so it needs no exchange. Only that reader leaves.
    own: AtomicUsize,
    /// [`IDLE`], or the epoch that any one reader found. It alone may write this, and so leaves with
    /// a plain store.
    first: AtomicUsize,
    /// How many others there are of each phase: nested sections, and CPUs that share the slot.
    others: [AtomicUsize; 2],
}

impl Readers {
    const_fn! {
        pub(super) const fn new() -> Self {
            Self {
                own: AtomicUsize::new(UNUSED),
                first: AtomicUsize::new(IDLE),
                others: [AtomicUsize::new(0), AtomicUsize::new(0)],
            }
        }
    }

    #[cold]
    fn join_others(&self, epoch: usize) -> &AtomicUsize {
        let count = &self.others[phase(epoch)];
        if count.fetch_add(1, Relaxed) >= MAX_OTHERS {
            count.fetch_sub(1, Relaxed);
            panic!("Rcu misuse: too many read sections");
        }
        // Pairs with the barrier in `Collector::advance`, as the exchange in `read` does.
        smp_mb__after_atomic();
        count
    }

    /// Whether a section that shows here began in the same phase as `epoch`.
    pub(super) fn has_phase_of(&self, epoch: usize) -> bool {
        // Acquire, both: pairs with the releases in `RcuGuard::drop` and `read`.
        let holds = |word| {
            let found = smp_load_acquire(word);
            found % STEP != 0 && phase(found) == phase(epoch)
        };
        holds(&self.own) || holds(&self.first) || smp_load_acquire(&self.others[phase(epoch)]) != 0
    }

    /// Whether there may be a section here that shows only after a barrier on all CPUs.
    pub(super) fn may_hide(&self) -> bool {
        self.own.load(Relaxed) != UNUSED
    }
}

/// An RCU read section, with interrupts masked. Drop nested guards innermost first.
///
/// A forgotten guard is a section that never ends, so no later grace period does.
#[must_use = "the read section ends when the guard is dropped"]
pub struct RcuGuard<'a, P: Platform> {
    /// The field of [`Readers`] that records this section.
    record: &'a AtomicUsize,
    /// Whether that is one of `others`.
    is_counted: bool,
    section: Section<P>,
}

impl<P: Platform> Rcu<P> {
    /// Starts a read section. Sections nest, and never wait.
    ///
    /// # Panics
    ///
    /// If forgotten guards have filled the count.
    #[inline(always)]
    #[doc(alias = "rcu_read_lock")]
    pub fn read(&self) -> RcuGuard<'_, P> {
        let section = Section::enter();
        let cpu = section.cpu();
        if cpu < SLOTS {
            let record = &self.readers.at(cpu).own;
            // Acquire: pairs with the release in `RcuGuard::drop`. The last guard may have outlived
            // its hold on the number, and been dropped on another CPU.
            if smp_load_acquire(record) == IDLE {
                // Release: pairs with the acquire in `has_phase_of`, which may find this in place
                // of the end of the last section.
                smp_store_release(record, self.epoch.load(Relaxed));
                // Pairs with the barrier on all CPUs. Either that shows this reader, or we see the
                // unlinking.
                compiler_fence(SeqCst);
                return RcuGuard { record, is_counted: false, section };
            }
        }
        let (readers, epoch) = (self.readers.get(cpu), self.epoch.load(Relaxed));
        let record =
            if self.hooks.is_some() { self.word_for(readers, cpu) } else { &readers.first };
        let vacant = if core::ptr::eq(record, &readers.first) { IDLE } else { UNUSED };
        // Full barrier: pairs with those in `Collector::advance` and `Collector::is_alone`. Either
        // they see this reader, or we and the word's later users see the unlinking.
        if cmpxchg(record, vacant, epoch).is_ok() {
            RcuGuard { record, is_counted: false, section }
        } else {
            RcuGuard { record: readers.join_others(epoch), is_counted: true, section }
        }
    }

    /// The word for a locked entry to an asymmetric domain: `own` for an exclusive number's first.
    #[cold]
    fn word_for<'a>(&self, readers: &'a Readers, cpu: usize) -> &'a AtomicUsize {
        let is_new = cpu < SLOTS && !readers.may_hide();
        match self.hooks {
            Some(hooks) if is_new && (hooks.is_exclusive)(cpu) => &readers.own,
            _ => &readers.first,
        }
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
        // Release, both: pairs with the acquires in `Readers::has_phase_of` and `Rcu::read`.
        if self.is_counted {
            self.record.fetch_sub(1, Release);
        } else {
            smp_store_release(self.record, IDLE);
        }
    }
}

impl<P: Platform> fmt::Debug for RcuGuard<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RcuGuard").finish_non_exhaustive()
    }
}

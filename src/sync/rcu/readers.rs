// SPDX-License-Identifier: MIT OR Apache-2.0

//! How a read section is recorded, and how a grace period finds it.

use core::mem::offset_of;
use core::sync::atomic::compiler_fence;
use core::{fmt, ptr};

use super::Rcu;
use crate::arch::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::arch::atomic::{const_fn, AtomicUsize, MODELLED};
use crate::arch::{cmpxchg, smp_load_acquire, smp_mb__after_atomic, smp_store_release};
use crate::platform::{BarrierHooks, Platform, Section, SLOTS};
use crate::sync::Line;

const _: () = assert!(size_of::<Readers>() <= align_of::<Line<Readers>>());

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

/// The readers on one CPU. It starts a cache line.
#[repr(C)]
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

    /// Enters by way of `word` if that holds `vacant`, and returns what records the section.
    #[inline]
    fn exchange<'a>(
        &'a self,
        word: &'a AtomicUsize,
        vacant: usize,
        epoch: usize,
    ) -> &'a AtomicUsize {
        // Full barrier: pairs with those in `Collector::advance` and `Collector::is_alone`. Either
        // they see this reader, or we and the word's later users see the unlinking.
        cmpxchg(word, vacant, epoch).map_or_else(|_| self.join_others(epoch), |_| word)
    }

    /// The locked entry to an asymmetric domain. An exclusive number's first one takes `own` into use.
    #[cold]
    fn enter_slowly(&self, hooks: &BarrierHooks, cpu: usize, epoch: usize) -> &AtomicUsize {
        if cpu < SLOTS && !self.may_hide() && (hooks.is_exclusive)(cpu) {
            self.exchange(&self.own, UNUSED, epoch)
        } else {
            self.exchange(&self.first, IDLE, epoch)
        }
    }

    #[cold]
    fn join_others(&self, epoch: usize) -> &AtomicUsize {
        let count = &self.others[phase(epoch)];
        if count.fetch_add(1, Relaxed) >= MAX_OTHERS {
            count.fetch_sub(1, Relaxed);
            panic!("Rcu misuse: too many read sections");
        }
        // Pairs with the barrier in `Collector::advance`, as that in `exchange` does.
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
                return RcuGuard { record, section };
            }
        }
        unlikely();
        let (readers, epoch) = (self.readers.get(cpu), self.epoch.load(Relaxed));
        let record = match self.hooks {
            None => readers.exchange(&readers.first, IDLE, epoch),
            Some(hooks) => readers.enter_slowly(hooks, cpu, epoch),
        };
        RcuGuard { record, section }
    }
}

/// Moves its caller's branch out of the way. A jump is nothing beside a locked instruction.
#[cold]
#[inline]
fn unlikely() {}

impl<P: Platform> RcuGuard<'_, P> {
    #[inline]
    pub(crate) fn section(&self) -> &Section<P> {
        &self.section
    }
}

impl<P: Platform> Drop for RcuGuard<'_, P> {
    #[inline]
    fn drop(&mut self) {
        // The address tells which field it is, which saves the reader a register.
        let offset = ptr::from_ref(self.record).addr() % align_of::<Line<Readers>>();
        // Release, both: pairs with the acquires in `Readers::has_phase_of` and `Rcu::read`.
        if offset >= offset_of!(Readers, others) {
            unlikely();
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

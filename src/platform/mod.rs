// SPDX-License-Identifier: MIT OR Apache-2.0

//! What the crate asks of a kernel, and two ready-made answers.

arch::with_irq! { mod bare_metal; }
mod all_cpus;
#[cfg(feature = "std")]
mod host;
mod section;
mod slot;

arch::with_irq! { pub use bare_metal::BareMetal; }
pub(crate) use all_cpus::BarrierHooks;
pub use all_cpus::CpuBarrier;
#[cfg(feature = "std")]
pub use host::Host;
pub(crate) use section::{for_each_chunk, insist, no_unwind, relax, Section, CHUNK};
pub(crate) use slot::{slot_of, SLOTS};

use crate::{arch, Wait, WaitWord};

/// A kernel's interrupt masking, CPU numbers and sleeping.
///
/// A wrong implementation may be slow or may deadlock. It cannot corrupt memory.
///
/// A panic in `enter`, `cpu` or `wait` unwinds, and leaves nothing locked or leaked. Only inside a
/// `lock_api` lock, which cannot be left half taken, does it abort. A panic in `relax` or in `wake`
/// aborts. So does one in dropping a `Guard`, but in the calls of a list, an LRU or a mutex.
///
/// `BareMetal` (on kernel targets) and `Host` (with the `std` feature) are ready to use.
///
/// ```
/// # mod kernel {
/// #     pub struct IrqGuard;
/// #     pub fn irq_save() -> IrqGuard { IrqGuard }
/// #     pub fn cpu_id() -> usize { 0 }
/// #     pub fn sleep_if(_: usize, _: impl Fn() -> bool) {}
/// #     pub fn wake_all(_: usize) {}
/// # }
/// use smp_mm::{Platform, WaitWord};
///
/// struct MyKernel;
///
/// impl Platform for MyKernel {
///     type Guard = kernel::IrqGuard;
///
///     fn enter() -> Self::Guard {
///         kernel::irq_save()
///     }
///     fn cpu() -> usize {
///         kernel::cpu_id()
///     }
///     fn wait(word: WaitWord<'_>) {
///         kernel::sleep_if(word.address(), || word.unchanged());
///     }
///     fn wake(address: usize) {
///         kernel::wake_all(address);
///     }
/// }
/// ```
pub trait Platform: 'static {
    /// Ends the section when it is dropped.
    type Guard;

    /// Starts a section in which this CPU is neither interrupted nor preempted. Sections nest.
    ///
    /// Inside one, the crate never allocates, frees or sleeps, and calls no code of the kernel's
    /// but this trait.
    fn enter() -> Self::Guard;

    /// The current CPU's number. It only picks one of 64 slots, so numbers may be sparse, large,
    /// shared or out of date. Small dense numbers are fastest.
    fn cpu() -> usize;

    /// Called in every spin, often with interrupts masked. A kernel that shoots down TLBs answers
    /// requests here. A panic in it aborts, since a list may be half relinked.
    #[inline]
    fn relax() {
        arch::cpu_relax();
    }

    /// Sleeps as [`Wait::wait`] says. The default spins.
    #[inline]
    fn wait(word: WaitWord<'_>) {
        let _ = word;
        Self::relax();
    }

    /// Wakes as [`Wait::wake`] says. A panic in it aborts, since a lock is half released.
    #[inline]
    fn wake(address: usize) {
        let _ = address;
    }

    /// A number that no other living task has, such as the address of the current one. With it,
    /// [`Lru::allocate`](crate::lru::Lru::allocate) knows when it is called from inside a reclaim
    /// or a write, and so must not wait for that. The default is `None`.
    #[inline]
    fn task() -> Option<usize> {
        None
    }
}

impl<P: Platform> Wait for P {
    #[inline]
    fn wait(word: WaitWord<'_>) {
        <P as Platform>::wait(word);
    }

    #[inline]
    fn wake(address: usize) {
        no_unwind(|| <P as Platform>::wake(address));
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What a kernel promises in return for read sections without a locked instruction.

use super::Platform;

/// A barrier on all CPUs, and CPU numbers that are not shared, for
/// [`Rcu::asymmetric`](crate::sync::Rcu::asymmetric).
///
/// ```
/// # mod kernel {
/// #     pub fn cpu_id() -> usize { 0 }
/// #     pub fn interrupt_all_and_wait() {}
/// # }
/// # struct MyKernel;
/// # impl smp_mm::Platform for MyKernel {
/// #     type Guard = ();
/// #     fn enter() {}
/// #     fn cpu() -> usize { kernel::cpu_id() }
/// # }
/// // SAFETY: each CPU's handler runs a full barrier before it answers. `cpu` gives the hardware's
/// // own number, and `enter` keeps the task on that CPU.
/// unsafe impl smp_mm::CpuBarrier for MyKernel {
///     fn barrier_on_all_cpus() {
///         kernel::interrupt_all_and_wait();
///     }
///     fn is_exclusive(_cpu: usize) -> bool {
///         true
///     }
/// }
/// ```
///
/// # Safety
///
/// Each method keeps the promise that it states. Memory is freed under a reader otherwise.
pub unsafe trait CpuBarrier: Platform {
    /// Acts as [`smp_mb`](crate::arch::smp_mb) here, then at some point on every CPU that has an
    /// [exclusive](Self::is_exclusive) number, and then here again. If no number is exclusive, it
    /// need do nothing. A panic in it aborts.
    ///
    /// The crate calls it outside its own sections and spinning locks, with interrupts as the caller
    /// had them. Several CPUs may call it at once. A CPU that spins with interrupts masked may be
    /// waiting for the caller, so answer requests in [`Platform::relax`] too, and while waiting here.
    #[doc(alias("membarrier", "smp_call_function"))]
    fn barrier_on_all_cpus();

    /// Whether the number `cpu` belongs to one CPU at a time, now and for good.
    ///
    /// If so, whoever gets it from [`Platform::cpu`] after a [`Platform::enter`] has it alone until
    /// it drops a [`Platform::Guard`], and sees all that the number's earlier holders did.
    ///
    /// A CPU whose number is not exclusive, or is 64 or more, reads with a locked instruction.
    fn is_exclusive(cpu: usize) -> bool;

    /// Whether no CPU holds the exclusive number `cpu`, as when it is offline. That can save a
    /// barrier. It must not wait, a panic in it aborts, and `false` is always right.
    ///
    /// After `true`, the caller sees all that the number's earlier holders did, and its next holder
    /// sees all that the caller did before.
    #[inline]
    fn is_vacant(cpu: usize) -> bool {
        let _ = cpu;
        false
    }
}

/// A platform's [`CpuBarrier`], for code that knows only that it is a [`Platform`].
#[derive(Clone, Copy)]
pub(crate) struct BarrierHooks {
    pub(crate) run: fn(),
    pub(crate) is_exclusive: fn(usize) -> bool,
    pub(crate) is_vacant: fn(usize) -> bool,
}

impl BarrierHooks {
    pub(crate) const fn of<P: CpuBarrier>() -> &'static Self {
        &Self {
            run: P::barrier_on_all_cpus,
            is_exclusive: P::is_exclusive,
            is_vacant: P::is_vacant,
        }
    }
}

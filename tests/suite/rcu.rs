// SPDX-License-Identifier: MIT OR Apache-2.0

//! An asymmetric RCU domain, and the barrier on all CPUs under it.

use crate::kernel::{Halting, HEAP};
use crate::support::{linger, stress, TICK};
use alloc::boxed::Box;
use board::{barrier_on_all_cpus, interrupts, MAX_CPUS};
use core::alloc::GlobalAlloc;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{compiler_fence, AtomicBool, AtomicPtr, AtomicUsize};
use smp_mm::sync::{IrqMutex, Rcu, RcuHead};
use smp_mm::CpuBarrier;

static BARRIERS: AtomicUsize = AtomicUsize::new(0);

// SAFETY: the board's barrier is one, and each CPU keeps its id.
unsafe impl CpuBarrier for Halting {
    fn barrier_on_all_cpus() {
        assert!(interrupts::are_enabled(), "a barrier with interrupts masked");
        BARRIERS.fetch_add(1, Relaxed);
        barrier_on_all_cpus();
    }

    /// One CPU takes the locked path beside the others.
    fn is_exclusive(cpu: usize) -> bool {
        cpu != 2
    }
}

static RCU: Rcu<Halting> = Rcu::asymmetric(&HEAP);

const ALIVE: usize = 0x600d;

#[repr(C)]
struct Object {
    head: RcuHead,
    state: usize,
}

static OBJECTS: AtomicUsize = AtomicUsize::new(0);

fn make() -> *mut Object {
    OBJECTS.fetch_add(1, Relaxed);
    Box::into_raw(Box::new(Object { head: RcuHead::new(free), state: ALIVE }))
}

unsafe fn free(head: NonNull<RcuHead>, _: &dyn GlobalAlloc) {
    // SAFETY: the head starts an object from `make`, which no reader can see.
    let mut object = unsafe { Box::from_raw(head.cast::<Object>().as_ptr()) };
    *core::hint::black_box(&mut object.state) = 0;
    OBJECTS.fetch_sub(1, Relaxed);
}

fn readers_and_their_interrupts_never_see_a_freed_object() {
    let (current, in_interrupts) = (AtomicPtr::new(make()), AtomicUsize::new(0));
    let read = || {
        let _section = RCU.read();
        let object = current.load(Acquire);
        drop(RCU.read());
        linger(16);
        // SAFETY: the section keeps it.
        assert_eq!(unsafe { (*object).state }, ALIVE);
    };
    let replace = |wait: bool| {
        let old = NonNull::new(current.swap(make(), AcqRel)).unwrap().cast();
        // SAFETY: no new reader finds it, and the swap gave it to us alone.
        unsafe {
            if wait {
                RCU.synchronize();
                free(old, &HEAP);
            } else {
                RCU.defer(old);
            }
        }
        // Each CPU may have a batch in its hands.
        assert!(OBJECTS.load(Relaxed) <= (1 + board::cpu_count()) * (1024 + MAX_CPUS));
    };
    let handler = || {
        read();
        in_interrupts.fetch_add(1, Relaxed);
    };
    while BARRIERS.load(Relaxed) < 50 || in_interrupts.load(Relaxed) < 100 {
        let step = |_, rng: &mut fastrand::Rng| {
            match rng.u16(..4096) {
                number @ ..1024 => replace(number == 0),
                _ => read(),
            }
            true
        };
        board::with_timer(TICK, handler, || stress(2000, step));
    }
    RCU.synchronize();
    assert_eq!(OBJECTS.load(Relaxed), 1);
    // SAFETY: every reader has finished.
    unsafe { free(NonNull::new(current.into_inner()).unwrap().cast(), &HEAP) };
}

fn the_barrier_reaches_cpus_that_spin_masked_for_its_caller() {
    let (lock, spinning) = (IrqMutex::<(), Halting>::new(()), AtomicUsize::new(0));
    let held = AtomicBool::new(false);
    board::on_each_cpu(|cpu| {
        if cpu == 0 {
            let _held = lock.lock();
            held.store(true, Release);
            while spinning.load(Relaxed) != board::cpu_count() - 1 {
                board::relax();
            }
            (0..10).for_each(|_| barrier_on_all_cpus());
        } else {
            while !held.load(Acquire) {
                board::relax();
            }
            let _masked = interrupts::mask();
            spinning.fetch_add(1, Relaxed);
            drop(lock.lock());
        }
    });
}

fn every_cpu_may_run_the_barrier_at_once_masked_or_not() {
    let arrived = AtomicUsize::new(0);
    board::on_each_cpu(|cpu| {
        for round in 1..=12 {
            // First all are masked, then some, and then none.
            let _masked = (cpu % 2 + round / 5 < 2).then(interrupts::mask);
            arrived.fetch_add(1, Relaxed);
            while arrived.load(Relaxed) < round * board::cpu_count() {
                board::relax();
            }
            barrier_on_all_cpus();
        }
    });
}

/// CPU 1 stores and loads with no barrier, and CPU 0 with the barrier on all CPUs between the two.
fn the_barrier_orders_another_cpus_store_before_its_load() {
    const ROUNDS: usize = 200;
    let [request, progress] = [const { AtomicUsize::new(0) }; 2];
    // For each round, the last step of CPU 1 that missed its request, and the last that CPU 0 saw.
    let [missed, seen] = [const { [const { AtomicUsize::new(0) }; ROUNDS + 1] }; 2];
    board::on_each_cpu(|cpu| match cpu {
        0 => (1..=ROUNDS).for_each(|round| {
            request.store(round, Relaxed);
            barrier_on_all_cpus();
            seen[round - 1].store(progress.load(Relaxed), Relaxed);
        }),
        1 => {
            for step in 1.. {
                progress.store(step, Relaxed);
                compiler_fence(SeqCst);
                match request.load(Relaxed) {
                    ROUNDS => break,
                    round => missed[round].store(step, Relaxed),
                }
                if step % 64 == 0 {
                    board::relax();
                }
            }
        }
        _ => {}
    });
    for (missed, seen) in missed.iter().zip(&seen) {
        assert!(missed.load(Relaxed) <= seen.load(Relaxed), "each CPU missed the other's store");
    }
}

board::tests![
    readers_and_their_interrupts_never_see_a_freed_object,
    the_barrier_reaches_cpus_that_spin_masked_for_its_caller,
    every_cpu_may_run_the_barrier_at_once_masked_or_not,
    the_barrier_orders_another_cpus_store_before_its_load,
];

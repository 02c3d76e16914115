// SPDX-License-Identifier: MIT OR Apache-2.0

//! The locks that interrupts may share, and the platform that masks them.

use crate::interrupted::stress_with_interrupts;
use crate::kernel::Halting;
use crate::support::Witness;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use lock_api::RwLockWriteGuard;
use smp_mm::sync::{IrqMutex, TwoModeLock};
use smp_mm::Platform;

fn the_mutex_has_one_holder() {
    let (mutex, writes) = (IrqMutex::<Witness, Halting>::default(), AtomicUsize::new(0));
    stress_with_interrupts(|rng| {
        let Some(held) = (if rng.bool() { Some(mutex.lock()) } else { mutex.try_lock() }) else {
            return false;
        };
        held.write();
        writes.fetch_add(1, Relaxed);
        true
    });
    assert_eq!(mutex.lock().read(), writes.into_inner());
}

fn a_writer_has_the_two_mode_lock_to_itself() {
    let (lock, writes) = (TwoModeLock::<Witness, Halting>::default(), AtomicUsize::new(0));
    stress_with_interrupts(|rng| {
        let _section = Halting::enter();
        let write = |writer: RwLockWriteGuard<'_, _, Witness>| {
            writer.write();
            let count = writes.fetch_add(1, Relaxed) + 1;
            assert_eq!(RwLockWriteGuard::downgrade(writer).read(), count);
        };
        match rng.u8(..8) {
            0 => write(lock.write()),
            1 => return lock.try_write().map(write).is_some(),
            _ => {
                let reader = lock.try_read().unwrap_or_else(|| lock.read());
                assert_eq!(reader.read(), writes.load(Relaxed));
            }
        }
        true
    });
    assert!(!lock.is_locked());
}

#[cfg(target_os = "none")]
fn bare_metal_sections_nest() {
    use board::interrupts::are_enabled;
    let outer = smp_mm::BareMetal::enter();
    drop(smp_mm::BareMetal::enter());
    assert!(!are_enabled());
    drop(outer);
    assert!(are_enabled());
}

#[cfg(target_os = "none")]
fn bare_metal_tells_cpus_apart() {
    let numbers = board::on_each_cpu(|_| smp_mm::BareMetal::cpu());
    let distinct = alloc::collections::BTreeSet::from_iter(&numbers).len();
    // The numbers are hashes, so a pair may collide.
    assert!(2 * distinct > numbers.len(), "the CPUs got {numbers:?}");
}

board::tests![
    the_mutex_has_one_holder,
    a_writer_has_the_two_mode_lock_to_itself,
    #[cfg(target_os = "none")]
    bare_metal_sections_nest,
    #[cfg(target_os = "none")]
    bare_metal_tells_cpus_apart,
];

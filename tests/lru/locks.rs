// SPDX-License-Identifier: MIT OR Apache-2.0

//! The two-mode lock and the interrupt-safe mutex.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use lock_api::RwLockWriteGuard;
use smp_mm::sync::{IrqMutex, TwoModeLock};
use smp_mm::{Host, Platform};

use crate::fixtures::{on_cpus, rounds, wait_until};
use crate::support::{assert_panics, is_masked, set_cpu, Checked};

type Lock<T> = TwoModeLock<T, Checked>;

#[test]
fn readers_share_and_a_writer_excludes_on_any_cpu_number() {
    for cpu in [0, 63, 64, 1 << 20, usize::MAX] {
        set_cpu(cpu);
        let lock = Lock::new(1);
        let state = || (lock.is_locked(), lock.is_locked_exclusive());
        let mut writer = lock.try_write().unwrap();
        *writer += 1;
        assert!(lock.try_read().is_none() && lock.try_write().is_none());
        assert_eq!(state(), (true, true));

        let readers = [RwLockWriteGuard::downgrade(writer), lock.try_read().unwrap()];
        assert!(lock.try_write().is_none());
        assert_eq!((*readers[0], *readers[1], state()), (2, 2, (true, false)));
        drop(readers);
        assert_eq!(state(), (false, false));
    }
}

#[test]
fn a_reader_may_leave_on_another_cpu() {
    let lock = TwoModeLock::<(), Checked, 3>::new(());
    set_cpu(0);
    let mut readers = vec![lock.read(), lock.read(), lock.read()];
    for cpu in [2, 1, 900] {
        assert!(lock.try_write().is_none());
        set_cpu(cpu);
        readers.pop();
    }
    assert!(lock.try_write().is_some());
}

#[test]
fn a_slot_that_only_ever_gains_readers_is_no_overflow() {
    let lock = Lock::new(());
    for _ in 0..1 << 17 {
        set_cpu(0);
        let _reader = lock.read();
        set_cpu(1);
    }
    assert!(!lock.is_locked());
}

#[test]
fn a_waiting_writer_shuts_out_new_readers() {
    let lock = Lock::new(0);
    let reader = lock.read();
    thread::scope(|scope| {
        scope.spawn(|| *lock.write() = 1);
        wait_until(|| lock.try_read().is_none());
        let late = scope.spawn(|| *lock.read());
        assert_eq!(*reader, 0);
        drop(reader);
        assert_eq!(late.join().unwrap(), 1);
    });
}

#[test]
fn a_waiting_reader_gets_in_before_the_next_writer() {
    static SPINS: AtomicBool = AtomicBool::new(false);
    enum Watched {}
    impl Platform for Watched {
        type Guard = ();

        fn enter() {}

        fn cpu() -> usize {
            0
        }

        fn relax() {
            SPINS.store(true, SeqCst);
            Host::relax();
        }
    }

    let lock = TwoModeLock::<u32, Watched>::new(1);
    let writer = lock.write();
    thread::scope(|scope| {
        let reader = scope.spawn(|| *lock.read());
        wait_until(|| SPINS.load(SeqCst));
        drop(writer);
        *lock.write() = 2;
        assert_eq!(reader.join().unwrap(), 1);
    });
}

/// A writer waits until it sees no reader, so enough readers that showed would starve it.
#[test]
fn stress_readers_that_keep_trying_do_not_show_to_the_writer() {
    let (lock, done) = (Lock::new(()), AtomicBool::new(false));
    let _writer = lock.write();
    let shown = on_cpus([0, 1, 2], |cpu| {
        if cpu != 0 {
            while !done.load(SeqCst) {
                assert!(lock.try_read().is_none());
            }
            return 0;
        }
        let shown = rounds(100_000).filter(|_| !lock.is_locked_exclusive()).count();
        done.store(true, SeqCst);
        shown
    });
    assert_eq!(shown[0], 0);
}

#[test]
fn stress_no_update_is_lost_or_seen_half_done() {
    let (lock, writes) = (Lock::new([0; 8]), AtomicUsize::new(0));
    on_cpus([0, 1, 2, 3], |_| {
        for round in rounds(2000) {
            let reader = match round % 4 {
                0 => {
                    let mut writer = lock.write();
                    writer.iter_mut().for_each(|word| *word = std::hint::black_box(*word + 1));
                    writes.fetch_add(1, SeqCst);
                    RwLockWriteGuard::downgrade(writer)
                }
                1 => lock.try_read().unwrap_or_else(|| lock.read()),
                _ => lock.read(),
            };
            set_cpu(round % 100);
            assert_eq!(*reader, [writes.load(SeqCst); 8]);
        }
    });
}

#[test]
fn the_mutex_masks_interrupts_while_it_is_held_and_survives_a_panic() {
    let mut mutex = IrqMutex::<u32, Checked>::default();
    assert_panics("the holder fails", || {
        let mut held = mutex.lock();
        *held += 1;
        assert!(mutex.try_lock().is_none() && is_masked());
        panic!("the holder fails");
    });
    assert!(!is_masked());
    *mutex.try_lock().unwrap() += 1;
    assert_eq!(*mutex.get_mut(), 2);
}

#[test]
fn stress_the_mutex_loses_no_update() {
    let mutex = IrqMutex::<usize, Checked>::new(0);
    let counts = on_cpus([0, 1, 2], |_| rounds(2000).inspect(|_| *mutex.lock() += 1).count());
    assert_eq!(*mutex.lock(), counts.iter().sum());
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! `VmLock`, the `lock_api` adapter of `VmRefcnt`.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use lock_api::RwLockWriteGuard;
use smp_mm::sync::VmLock;
use smp_mm::VMA_REF_LIMIT;

use crate::support::{assert_aborts, word_of, Sleep};

type Lock<T> = VmLock<T, Sleep>;

#[test]
fn readers_share_and_a_writer_excludes() {
    let lock = Lock::new(1);
    let state = || (lock.is_locked(), lock.is_locked_exclusive());
    assert_eq!(state(), (false, false));

    let mut writer = lock.try_write().unwrap();
    *writer = 2;
    assert_eq!(state(), (true, true));
    assert!(lock.try_read().is_none() && lock.try_write().is_none());

    let reader = RwLockWriteGuard::downgrade(writer);
    assert_eq!(state(), (true, false));
    assert_eq!(*lock.read(), 2);
    assert!(lock.try_write().is_none());

    drop(reader);
    assert_eq!(state(), (false, false));
}

#[test]
fn readers_sleep_until_the_writer_leaves() {
    let lock = Lock::new(1);
    let mut writer = lock.write();
    thread::scope(|scope| {
        let readers = [(); 2].map(|()| scope.spawn(|| *lock.read()));
        // SAFETY: only the address of the raw lock is used.
        Sleep::await_sleepers(unsafe { lock.raw() }, 2);
        *writer = 2;
        drop(writer);
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [2, 2]);
    });
}

#[test]
fn a_blocking_read_at_the_limit_aborts_and_does_not_hang() {
    let lock = Lock::new(());
    // SAFETY: the raw lock is one `VmRefcnt`. The count stands for forgotten readers.
    unsafe { word_of(lock.raw()) }.store(VMA_REF_LIMIT, Relaxed);
    assert!(lock.try_read().is_none());
    let test = "vm_lock::a_blocking_read_at_the_limit_aborts_and_does_not_hang";
    assert_aborts(test, "too many readers", || lock.read());
}

#[test]
fn no_update_is_lost_or_seen_half_done() {
    let lock = Lock::new((0, 0));
    let work = || {
        for round in 0..500 {
            let mut pair = lock.write();
            pair.0 += 1;
            if round % 100 == 0 {
                thread::yield_now();
            }
            pair.1 += 1;
            drop(pair);
            let pair = lock.read();
            assert_eq!(pair.0, pair.1);
        }
    };
    thread::scope(|scope| [(); 4].map(|()| drop(scope.spawn(work))));
    assert_eq!(lock.into_inner(), (2000, 2000));
}

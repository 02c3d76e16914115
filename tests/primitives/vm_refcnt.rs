// SPDX-License-Identifier: MIT OR Apache-2.0

//! `VmRefcnt`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{ptr, thread};

use smp_mm::{ReadError, VmRefcnt, Wait, VMA_LOCK_OFFSET, VMA_REF_LIMIT};

use crate::support::{assert_panics, for_seeds, word_of, Sleep};

type Lock = VmRefcnt<Sleep>;

#[test]
fn readers_stop_at_the_limit_and_never_reach_the_writer_bit() {
    let lock = Lock::attached();
    // SAFETY: a `VmRefcnt` is a transparent 32-bit atomic. This stands for forgotten readers.
    unsafe { word_of(&lock) }.store(VMA_REF_LIMIT - 1, Relaxed);
    let last = lock.try_read().unwrap();
    for _ in 0..3 {
        assert_eq!(lock.try_read().err(), Some(ReadError::Overflow));
        assert_eq!(lock.raw(), VMA_REF_LIMIT);
    }
    let abort = || {
        assert_eq!(lock.raw(), VMA_LOCK_OFFSET + VMA_REF_LIMIT);
        true
    };
    assert!(lock.write_abortable(abort).is_err());
    drop(last);
    assert!(lock.try_read().is_ok());
}

#[test]
fn random_calls_agree_with_the_table_of_states() {
    for_seeds(|rng| {
        let lock = VmRefcnt::new();
        let (mut attached, mut readers, mut writer) = (false, Vec::new(), None);
        for _ in 0..500 {
            let idle = readers.is_empty();
            writer = match (rng.u8(..6), writer) {
                (0, writer) => {
                    let refusal = match writer {
                        Some(_) => Some(ReadError::Writer),
                        None => (!attached).then_some(ReadError::Detached),
                    };
                    assert_eq!(lock.try_read().map(|guard| readers.push(guard)).err(), refusal);
                    writer
                }
                (1, None) if idle => Some(lock.write()),
                (2, writer) => {
                    let new = if rng.bool() {
                        lock.try_write()
                    } else {
                        lock.write_abortable(|| true).ok()
                    };
                    assert_eq!(new.is_some(), idle && writer.is_none());
                    writer.or(new)
                }
                (3, Some(mut guard)) => {
                    attached = rng.bool();
                    if attached {
                        guard.mark_attached();
                    } else {
                        guard.mark_detached();
                    }
                    assert_eq!(guard.is_attached(), attached);
                    Some(guard)
                }
                (4, Some(guard)) => {
                    let kept = guard.downgrade().map(|reader| readers.push(reader)).err();
                    assert_eq!(kept.is_none(), attached);
                    kept
                }
                _ => {
                    readers.pop();
                    None
                }
            };
            let bit = if writer.is_some() { VMA_LOCK_OFFSET } else { 0 };
            assert_eq!(lock.raw(), bit + u32::from(attached) + readers.len() as u32);
        }
    });
}

#[test]
fn a_writer_sleeps_until_the_last_reader_wakes_it() {
    let lock = Lock::attached();
    let [first, last] = [(); 2].map(|()| lock.try_read().unwrap());
    thread::scope(|scope| {
        let writer = scope.spawn(|| lock.write());
        assert_eq!(Sleep::await_sleepers(&lock, 1), [false]);
        assert_eq!(lock.try_read().err(), Some(ReadError::Writer));
        drop(first);
        assert_eq!(lock.raw(), VMA_LOCK_OFFSET + 2);
        assert!(!writer.is_finished());
        drop(last);
        let _guard = writer.join().unwrap();
        assert_eq!(lock.raw(), VMA_LOCK_OFFSET + 1);
    });
    assert_eq!(lock.raw(), 1);
}

#[test]
fn further_writers_sleep_until_their_turn() {
    let lock = Lock::detached();
    let mut first = lock.write();
    thread::scope(|scope| {
        let others = [(); 2].map(|()| scope.spawn(|| lock.write().is_attached()));
        Sleep::await_sleepers(&lock, 2);
        assert_eq!(lock.raw(), VMA_LOCK_OFFSET);
        assert!(!first.is_attached());
        first.mark_attached();
        drop(first);
        assert_eq!(others.map(|other| other.join().unwrap()), [true, true]);
    });
    assert_eq!(lock.raw(), 1);
}

#[test]
fn a_queued_writer_goes_on_to_wait_for_a_downgraded_one() {
    let lock = Lock::attached();
    let first = lock.write();
    thread::scope(|scope| {
        scope.spawn(|| drop(lock.write()));
        Sleep::await_sleepers(&lock, 1);
        let _reader = first.downgrade().unwrap();
        Sleep::await_sleepers(&lock, 1);
        assert_eq!(lock.raw(), VMA_LOCK_OFFSET + 2);
    });
    assert_eq!(lock.raw(), 1);
}

/// Lets a writer fall asleep on `lock`, and then signals it to give up.
fn interrupt_a_writer(lock: &Lock) {
    let signalled = AtomicBool::new(false);
    thread::scope(|scope| {
        let writer = scope.spawn(|| lock.write_abortable(|| signalled.load(Relaxed)).err());
        assert_eq!(Sleep::await_sleepers(lock, 1), [true]);
        signalled.store(true, Relaxed);
        Sleep::wake(ptr::from_ref(lock).addr());
        assert_eq!(writer.join().unwrap().unwrap().to_string(), "the wait was aborted");
    });
}

#[test]
fn an_aborted_wait_for_readers_admits_readers_again() {
    let lock = Lock::attached();
    let _reader = lock.try_read().unwrap();
    interrupt_a_writer(&lock);
    assert_eq!(lock.raw(), 2);
    assert!(lock.try_read().is_ok());
}

#[test]
fn an_aborted_wait_for_a_writer_leaves_it_the_lock() {
    let lock = Lock::attached();
    let holder = lock.write();
    interrupt_a_writer(&lock);
    assert_eq!(lock.try_read().err(), Some(ReadError::Writer));
    drop(holder);
    assert!(lock.try_read().is_ok());
}

#[test]
fn a_panic_in_the_abort_condition_clears_the_writer_bit() {
    let lock = Lock::attached();
    let _reader = lock.try_read().unwrap();
    assert_panics("no answer", || lock.write_abortable(|| panic!("no answer")));
    assert_eq!(lock.raw(), 2);
}

#[test]
fn a_panic_in_dropping_the_abort_condition_leaves_no_writer() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }
    for contended in [false, true] {
        let (lock, bomb) = (Lock::attached(), Bomb);
        let mut reader = contended.then(|| lock.try_read().unwrap());
        let abort = move || {
            let _owned = &bomb;
            drop(reader.take());
            false
        };
        assert_panics("dropped", || lock.write_abortable(abort));
        assert_eq!(lock.raw(), 1);
    }
}

/// Panics in both hooks.
enum Broken {}

impl Wait for Broken {
    fn wait(_word: smp_mm::WaitWord<'_>) {
        panic!("no sleep");
    }

    fn wake(_address: usize) {
        panic!("no wake-up");
    }
}

#[test]
fn a_panic_in_wait_or_wake_leaves_nothing_held() {
    let lock = VmRefcnt::<Broken>::attached();
    let mut reader = lock.try_read().ok();
    assert_panics("no sleep", || lock.write());
    assert_eq!(lock.raw(), 2);
    assert_panics("no wake-up", || lock.write_abortable(|| reader.take().is_none()));
    assert_eq!(lock.raw(), 1);
    for downgrade in [false, true] {
        let writer = lock.write();
        // It asks for a wake-up first.
        assert_panics("no sleep", || lock.write());
        assert_panics("no wake-up", || downgrade.then(|| writer.downgrade()));
        assert_eq!(lock.raw(), 1);
    }
    assert!(lock.try_write().is_some());
}

#[cfg(unix)]
#[test]
fn the_last_reader_touches_nothing_of_a_lock_that_its_writer_frees() {
    use std::sync::Barrier;

    static FREED: Barrier = Barrier::new(2);

    /// Holds the reader inside its drop until the lock's memory faults.
    enum Stalling {}

    impl Wait for Stalling {
        fn wait(_word: smp_mm::WaitWord<'_>) {
            thread::yield_now();
        }

        fn wake(_address: usize) {
            FREED.wait();
        }
    }

    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new mapping, at an address that the system picks.
    let page = unsafe { libc::mmap(ptr::null_mut(), 4, access, flags, -1, 0) };
    assert_ne!(page, libc::MAP_FAILED);
    // SAFETY: zeroed memory is a detached lock.
    let lock = unsafe { &*page.cast::<VmRefcnt<Stalling>>() };
    lock.write().mark_attached();
    let reader = lock.try_read().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || {
            while lock.raw() & VMA_LOCK_OFFSET == 0 {
                thread::yield_now();
            }
            drop(reader);
        });
        lock.write().mark_detached();
        // SAFETY: the lock is detached and has no holder, so nothing may use it again.
        assert_eq!(unsafe { libc::mprotect(page, 4, libc::PROT_NONE) }, 0);
        FREED.wait();
    });
    // SAFETY: the mapping is this test's, and the reader has ended.
    assert_eq!(unsafe { libc::munmap(page, 4) }, 0);
}

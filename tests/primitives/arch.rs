// SPDX-License-Identifier: MIT OR Apache-2.0

//! The results of the `arch` functions. The `asm` tests check their instructions.

use std::fmt::Debug;
use std::{ptr, thread};

use smp_mm::arch::{self, AtomicPtr, AtomicU32, AtomicUsize, Ordering::Relaxed, Word};

fn check_word<W: Word<Value: PartialEq + Debug>>(word: W, [a, b]: [W::Value; 2]) {
    let forms =
        [arch::cmpxchg, arch::cmpxchg_acquire, arch::cmpxchg_release, arch::cmpxchg_relaxed];
    for exchange in forms {
        arch::smp_store_release(&word, a);
        assert_eq!(exchange(&word, b, b), Err(a));
        assert_eq!(arch::smp_load_acquire(&word), a);
        assert_eq!(exchange(&word, a, b), Ok(a));
        assert_eq!(arch::smp_load_acquire(&word), b);
    }
}

#[test]
fn an_exchange_writes_only_on_a_match_of_the_whole_word() {
    check_word(AtomicU32::new(0), [u32::MAX, u32::MAX >> 1]);
    check_word(AtomicUsize::new(0), [usize::MAX, usize::MAX >> 1]);
    check_word(AtomicPtr::default(), [ptr::null_mut(), &mut 0_u8]);
}

#[test]
fn racing_exchanges_lose_no_update() {
    let word = AtomicU32::new(0);
    let count = || {
        let mut seen = 0;
        for _ in 0..20_000 {
            while let Err(now) = arch::cmpxchg(&word, seen, seen + 1) {
                assert_ne!(now, seen, "a failure is never spurious");
                seen = now;
            }
        }
    };
    thread::scope(|scope| [(); 4].map(|()| drop(scope.spawn(count))));
    assert_eq!(word.load(Relaxed), 80_000);
}

#[test]
fn a_store_before_smp_wmb_is_seen_after_smp_rmb() {
    const LAST: u32 = 100_000;
    let (data, flag) = (AtomicU32::new(0), AtomicU32::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in 1..=LAST {
                data.store(round, Relaxed);
                arch::smp_wmb();
                flag.store(round, Relaxed);
            }
        });
        let mut round = 0;
        while round != LAST {
            arch::cpu_relax();
            round = flag.load(Relaxed);
            arch::smp_rmb();
            assert!(data.load(Relaxed) >= round);
        }
    });
}

/// Each of two threads sets its own flags in turn and reads the other's. Without a full barrier in
/// `set`, both can miss a pair.
fn check_store_buffering(set: fn(&AtomicU32)) {
    let pairs: Vec<[AtomicU32; 2]> = (0..100_000).map(|_| Default::default()).collect();
    let run = |side: usize| {
        let see = |pair: &[AtomicU32; 2]| {
            set(&pair[side]);
            pair[1 - side].load(Relaxed)
        };
        pairs.iter().map(see).collect::<Vec<_>>()
    };
    let (left, right) = thread::scope(|scope| {
        let other = scope.spawn(|| run(0));
        (run(1), other.join().unwrap())
    });
    assert!(left.iter().zip(right).all(|(left, right)| left + right > 0));
}

#[test]
fn no_load_passes_a_store_across_a_full_barrier() {
    check_store_buffering(|flag| {
        flag.store(1, Relaxed);
        arch::smp_mb();
    });
    check_store_buffering(|flag| {
        flag.fetch_add(1, Relaxed);
        arch::smp_mb__after_atomic();
    });
    check_store_buffering(|flag| assert_eq!(arch::cmpxchg(flag, 0, 1), Ok(0)));
}

#[test]
fn a_prefetch_of_any_address_neither_faults_nor_writes() {
    let value = AtomicU32::new(7);
    for address in [ptr::null(), ptr::without_provenance(usize::MAX), &raw const value] {
        arch::prefetchw(address);
    }
    assert_eq!(value.load(Relaxed), 7);
}

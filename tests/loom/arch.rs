// SPDX-License-Identifier: MIT OR Apache-2.0

//! The portable barriers and the ordered accesses.

use std::rc::Rc;

use smp_mm::arch::{self, AtomicU32, Ordering::Relaxed};

use crate::support::{model, race, Plain};

type Set = fn(&AtomicU32);
type Test = fn(&AtomicU32) -> bool;

/// Requires a thread whose `test` sees the flag to see what was written before its `set`.
fn passes_a_message(set: Set, test: Test) {
    type Mail = (AtomicU32, Plain, Set, Test);
    let send = |(flag, data, set, _): &Mail| {
        data.set(1);
        set(flag);
        None
    };
    let receive = |(flag, data, _, test): &Mail| test(flag).then(|| data.get());
    let seen = model(move || {
        race(&Rc::new((AtomicU32::new(0), Plain::default(), set, test)), [send, receive])[1]
    });
    assert_eq!(seen, [None, Some(1)]);
}

/// Requires that two threads which each `set` a flag cannot both miss the other's.
fn orders_a_store_before_a_load(set: Set) {
    fn run<const SIDE: usize>((flags, set): &([AtomicU32; 2], Set)) -> u32 {
        set(&flags[SIDE]);
        flags[1 - SIDE].load(Relaxed)
    }
    let seen = model(move || race(&Rc::new((Default::default(), set)), [run::<0>, run::<1>]));
    assert_eq!(seen, [[0, 1], [1, 0], [1, 1]]);
}

#[test]
fn each_release_pairs_with_each_acquire() {
    let sets: [Set; 3] = [
        |flag| arch::smp_store_release(flag, 1),
        |flag| assert!(arch::cmpxchg_release(flag, 0, 1).is_ok()),
        |flag| assert!(arch::cmpxchg(flag, 0, 1).is_ok()),
    ];
    let tests: [Test; 3] = [
        |flag| arch::smp_load_acquire(flag) == 1,
        |flag| arch::cmpxchg_acquire(flag, 1, 2).is_ok(),
        |flag| arch::cmpxchg(flag, 1, 2).is_ok(),
    ];
    for set in sets {
        tests.into_iter().for_each(|test| passes_a_message(set, test));
    }
}

#[test]
fn smp_wmb_pairs_with_smp_rmb() {
    passes_a_message(
        |flag| {
            arch::smp_wmb();
            flag.store(1, Relaxed);
        },
        |flag| {
            let seen = flag.load(Relaxed) == 1;
            arch::smp_rmb();
            seen
        },
    );
}

#[test]
fn each_full_barrier_orders_a_store_before_a_load() {
    orders_a_store_before_a_load(|flag| {
        flag.store(1, Relaxed);
        arch::smp_mb();
    });
    orders_a_store_before_a_load(|flag| {
        flag.swap(1, Relaxed);
        arch::smp_mb__after_atomic();
    });
    orders_a_store_before_a_load(|flag| assert!(arch::cmpxchg(flag, 0, 1).is_ok()));
}

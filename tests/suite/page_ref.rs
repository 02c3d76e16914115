// SPDX-License-Identifier: MIT OR Apache-2.0

//! Speculative page references under stress.

use crate::support::{linger, stress, Witness};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use smp_mm::{GetError, PageRef};

fn each_life_of_a_page_ends_in_one_free() {
    let (page, data) = (PageRef::new(0), Witness::default());
    let (allocated, lives) = (AtomicBool::new(false), AtomicUsize::new(0));
    let frees = stress(500, |_, rng| {
        let mut held = rng.u32(1..4);
        if !allocated.swap(true, Acquire) {
            data.write();
            lives.fetch_add(1, Relaxed);
            assert!(page.revive(held), "a freed page is live");
        } else if rng.bool() && page.get_speculative().is_ok() {
            page.get().expect("a holder can get again");
            held = 2;
        } else if page.get_many(held).is_err() {
            return false;
        }
        data.read();
        let last = if rng.bool() {
            page.put_many(held)
        } else {
            (1..held).for_each(|_| assert!(!page.put(), "freed under a reference"));
            page.put()
        };
        if last {
            data.write();
            assert!(allocated.swap(false, Release), "freed twice");
        }
        linger(rng.usize(..32));
        last
    });
    assert_eq!((frees, data.read()), (lives.load(Relaxed), 2 * frees));
    assert_eq!(page.get_speculative(), Err(GetError::Frozen));
}

fn a_freeze_shuts_out_every_reference() {
    let (page, data) = (PageRef::new(1), Witness::default());
    let freezes = stress(1000, |_, rng| {
        if let Err(error) = page.get_speculative() {
            assert_eq!(error, GetError::Frozen);
            return false;
        }
        data.read();
        let frozen = page.freeze(2);
        let froze = frozen.is_some();
        if let Some(frozen) = frozen {
            assert_eq!(page.count(), 0);
            data.write();
            if rng.bool() {
                frozen.unfreeze(1);
                return true;
            }
        }
        assert!(!page.put(), "the first reference is never put");
        linger(rng.usize(..32));
        froze
    });
    assert_eq!((page.count(), data.read()), (1, freezes));
}

fn racing_gets_stop_at_the_limit() {
    let (page, data) = (PageRef::new(PageRef::MAX - 1), Witness::default());
    // There is room for one more reference, which therefore works as a lock.
    let gets = stress(1000, |_, rng| {
        let got = if rng.bool() { page.get_speculative() } else { page.get_many(1) };
        match got {
            Ok(()) => {
                data.write();
                assert!(!page.put());
            }
            Err(error) => assert_eq!(error, GetError::Overflow),
        }
        linger(rng.usize(..32));
        got.is_ok()
    });
    assert_eq!((page.count(), data.read()), (PageRef::MAX - 1, gets));
}

board::tests![
    each_life_of_a_page_ends_in_one_free,
    a_freeze_shuts_out_every_reference,
    racing_gets_stop_at_the_limit,
];

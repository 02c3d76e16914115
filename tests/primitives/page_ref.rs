// SPDX-License-Identifier: MIT OR Apache-2.0

//! `PageRef`.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::Barrier;
use std::thread;

use smp_mm::{GetError, PageRef};

use crate::support::{assert_panics, for_seeds, word_of};

const MAX: u32 = PageRef::MAX;

/// Requires many gets of every kind to fail with `error`, and to leave the word as it was.
fn assert_refuses(page: &PageRef, error: GetError) {
    // SAFETY: a `PageRef` is a transparent 32-bit atomic.
    let word = unsafe { word_of(page) };
    let before = word.load(Relaxed);
    for get in [PageRef::get, PageRef::get_speculative, |page: &PageRef| page.get_many(1)] {
        for _ in 0..1000 {
            assert_eq!(get(page), Err(error));
            assert_eq!(word.load(Relaxed), before);
        }
    }
}

#[test]
fn zeroed_memory_is_a_free_page() {
    // SAFETY: the type documents that all-zero memory is valid.
    let page: PageRef = unsafe { std::mem::zeroed() };
    assert_refuses(&page, GetError::Frozen);
    assert!(page.freeze(0).is_none() && page.freeze(1).is_none());
    assert!(page.revive(2));
    assert_eq!(page.count(), 2);
}

#[test]
fn gets_at_the_limit_are_refused_and_change_nothing() {
    let page = PageRef::new(MAX - 1);
    for n in [2, MAX, u32::MAX] {
        assert_eq!(page.get_many(n), Err(GetError::Overflow));
    }
    assert_eq!(page.get(), Ok(()));
    assert_refuses(&page, GetError::Overflow);
    assert!(page.put_many(MAX));
}

#[test]
fn gets_on_a_frozen_page_are_refused_and_change_nothing() {
    let page = PageRef::new(3);
    let frozen = page.freeze(3).unwrap();
    assert_refuses(&page, GetError::Frozen);
    assert!(page.count() == 0 && page.freeze(3).is_none() && !page.revive(1));
    drop(frozen);
    assert_eq!(page.count(), 3);
}

#[test]
fn putting_too_many_panics_and_keeps_the_state() {
    let (free, live, cold) = (PageRef::default(), PageRef::new(2), PageRef::new(1));
    let _frozen = cold.freeze(1).unwrap();
    for page in [&free, &cold] {
        assert_panics("more references are put", || page.put());
    }
    for page in [&free, &live, &cold] {
        assert_panics("more references are put", || page.put_many(3));
    }
    assert_eq!(format!("{free:?} {live:?} {cold:?}"), "PageRef(free) PageRef(2) PageRef(frozen)");
}

#[test]
fn a_count_out_of_range_panics_and_keeps_the_state() {
    assert_panics("above PageRef::MAX", || PageRef::new(MAX + 1));
    let page = PageRef::new(0);
    assert_panics("above PageRef::MAX", || page.revive(MAX + 1));
    assert_panics("needs a reference", || page.revive(0));
    assert!(page.revive(2));
    assert_panics("above PageRef::MAX", || page.freeze(2).unwrap().unfreeze(MAX + 1));
    assert_eq!(page.count(), 2);
}

#[test]
fn random_calls_agree_with_a_plain_count() {
    for_seeds(|rng| {
        let (page, mut count) = (PageRef::new(0), 0_u32);
        for _ in 0..1000 {
            let n = rng.choice([0, 1, 2, count, MAX - count, MAX - 1, MAX]).unwrap();
            let mut gain = |n: u32| match count {
                0 => Err(GetError::Frozen),
                _ if count + n > MAX => Err(GetError::Overflow),
                _ => {
                    count += n;
                    Ok(())
                }
            };
            match rng.u8(..7) {
                0 => assert_eq!(page.get(), gain(1)),
                1 => assert_eq!(page.get_speculative(), gain(1)),
                2 => assert_eq!(page.get_many(n), gain(n)),
                3 if count != 0 => {
                    count -= 1;
                    assert_eq!(page.put(), count == 0);
                }
                4 if n <= count => {
                    count -= n;
                    assert_eq!(page.put_many(n), n != 0 && count == 0);
                }
                5 if n != 0 => {
                    assert_eq!(page.revive(n), count == 0);
                    count = if count == 0 { n } else { count };
                }
                _ => {
                    let frozen = page.freeze(n);
                    assert_eq!(frozen.is_some(), n == count && n != 0);
                    if let Some(frozen) = frozen {
                        count = rng.u32(..3);
                        frozen.unfreeze(count);
                    }
                }
            }
            assert_eq!(page.count(), count);
        }
    });
}

/// Runs `body` on four threads that start together.
fn on_four_threads(body: impl Fn() + Sync) {
    let start = Barrier::new(4);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                start.wait();
                body();
            });
        }
    });
}

#[test]
fn one_of_the_racing_last_puts_frees_each_page() {
    let pages: Vec<_> = (0..50_000).map(|_| (PageRef::new(4), AtomicU32::new(0))).collect();
    on_four_threads(|| {
        for (page, frees) in &pages {
            frees.fetch_add(page.put().into(), Relaxed);
        }
    });
    assert!(pages.iter().all(|(_, frees)| frees.load(Relaxed) == 1));
}

#[test]
fn each_life_has_one_free_while_gets_puts_and_reuse_race() {
    let (page, lives, frees) = (PageRef::new(0), AtomicU32::new(0), AtomicU32::new(0));
    on_four_threads(|| {
        for _ in 0..50_000 {
            let revived = page.revive(1);
            lives.fetch_add(revived.into(), Relaxed);
            if revived || page.get_speculative().is_ok() {
                frees.fetch_add(page.put().into(), Relaxed);
            }
        }
    });
    assert_ne!(lives.load(Relaxed), 0);
    assert_eq!((frees.into_inner(), page.count()), (lives.into_inner(), 0));
}

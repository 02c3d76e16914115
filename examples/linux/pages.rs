// SPDX-License-Identifier: MIT OR Apache-2.0

//! Lookups against eviction and reuse, on one page.
//!
//! The count alone orders the other fields, so they use `Relaxed`.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::smp_mm::PageRef;

/// It starts with the cache's reference.
static COUNT: PageRef = PageRef::new(1);
static CACHED: AtomicBool = AtomicBool::new(true);
/// How many threads use the page, and how often it has been freed.
static USERS: AtomicU32 = AtomicU32::new(0);
static LIFE: AtomicU32 = AtomicU32::new(0);

/// How a lookup ended: `enum lookup` of `harness.c`.
#[repr(C)]
enum Lookup {
    Refused,
    Hit,
    FreedByFreeze,
    FreedByPut,
}

/// Looks the page up through a stale pointer, and with `evict` also drops it from the cache.
#[no_mangle]
extern "C" fn sample_lookup(evict: bool) -> Lookup {
    if COUNT.get_speculative().is_err() {
        return Lookup::Refused;
    }
    let life = LIFE.load(Relaxed);
    USERS.fetch_add(1, Relaxed);
    let evicting = evict && CACHED.swap(false, Relaxed);
    assert_eq!(LIFE.load(Relaxed), life, "a held page was freed");
    USERS.fetch_sub(1, Relaxed);

    // Every other life ends with a put, even if nobody else holds the page.
    if let Some(frozen) = (evicting && life & 1 == 0).then(|| COUNT.freeze(2)).flatten() {
        frozen.free();
        return reuse(Lookup::FreedByFreeze);
    }
    let last = if evicting { COUNT.put_many(2) } else { COUNT.put() };
    if last {
        reuse(Lookup::FreedByPut)
    } else {
        Lookup::Hit
    }
}

fn reuse(how: Lookup) -> Lookup {
    assert_eq!(USERS.load(Relaxed), 0, "a page was freed while in use");
    assert!(!CACHED.swap(true, Relaxed), "a cached page was freed");
    LIFE.fetch_add(1, Relaxed);
    assert!(COUNT.revive(1), "a page was freed twice");
    how
}

#[no_mangle]
extern "C" fn sample_page_count() -> u32 {
    COUNT.count()
}

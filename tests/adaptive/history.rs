// SPDX-License-Identifier: MIT OR Apache-2.0

//! The memory of evicted pages.

use smp_mm::lru::{History, Lru, LruList};
use smp_mm::page_cache::{PageCache, SwapCache};

use crate::fixture::{adaptive, passes, Machine};
use crate::support::{Heap, TestKernel};

#[test]
fn a_history_is_eight_zero_bytes_and_both_it_and_its_lru_can_be_static() {
    static HISTORY: [History; 4] = [const { History::new() }; 4];
    static LRU: Lru<TestKernel> = Lru::adaptive(&HISTORY);
    // SAFETY: it is two integers.
    assert_eq!(unsafe { std::mem::transmute::<History, [u8; 8]>(History::default()) }, [0; 8]);
    let mut machine = Machine { lru: &LRU, ..Machine::new(4) };
    assert_eq!(machine.misses(0..9), 9);
    assert_eq!(machine.absent(0..9), 5);
}

#[test]
fn with_a_history_of_any_length_a_loop_that_fits_comes_to_hit() {
    for length in [0, 1, 2, 3, 4, 5, 7, 64, 99, 100, 200, 201, 1 << 14, 1 << 17] {
        let mut machine = Machine { lru: adaptive(length), ..Machine::new(200) };
        machine.misses(passes(1000..1300, 5).chain(passes(0..120, 30)));
        assert_eq!(machine.misses(0..120), 0, "length {length}");
    }
}

#[test]
fn a_large_history_tells_a_recent_eviction_from_an_old_one() {
    const FRAMES: usize = 1 << 15;
    let mut machine = Machine { batch: 32, ..Machine::new(FRAMES) };
    machine.misses(0..4 * FRAMES);
    let (old, recent) = (2 * FRAMES + FRAMES / 4, 3 * FRAMES);
    let (old, recent) = (old..old + 500, recent..recent + 500);
    machine.misses(recent.clone().chain(old.clone()).chain(5 * FRAMES..6 * FRAMES));
    let absent = (machine.absent(recent), machine.absent(old));
    assert!(absent.0 < 25 && absent.1 > 475, "{absent:?}");
}

#[test]
fn a_page_is_known_by_its_cache_its_kind_and_its_index() {
    let rcu = Heap::with_rcu().1;
    let swap = SwapCache::new(rcu, 1);
    let [same, other, far] = [1, 2, 1 | 1 << 40].map(|id| PageCache::new(rcu, id));
    for (cache, known) in [(&same, true), (&other, false), (&far, false), (&*swap, false)] {
        let mut machine = Machine::new(1000);
        machine.misses(0..3000);
        machine.lru.reclaim(100, &mut machine.table);
        for index in 2700..2800 {
            let page = machine.memory.alloc();
            machine.lru.add(&page).unwrap();
            cache.insert(index, page).unwrap();
        }
        machine.misses(5000..5500);
        let active = |&index: &usize| {
            cache.get(index).is_ok_and(|page| page.lru_list() == Some(LruList::Active))
        };
        let kept = (2700..2800).filter(active).count();
        assert!(if known { kept > 95 } else { kept < 5 }, "{cache:?} keeps {kept}");
        cache.truncate(..).unwrap();
    }
}

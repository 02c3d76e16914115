// SPDX-License-Identifier: MIT OR Apache-2.0

//! The LRU on several threads.

use fastrand::Rng;
use smp_mm::lru::LruList::Inactive;
use smp_mm::page::release_pages;

use crate::fixtures::{for_setups, listed, on_cpus, rounds, take_all, TestLru, LISTS};
use crate::support::{Handle, Memory};

#[test]
fn stress_each_page_goes_to_exactly_one_remover() {
    for_setups(|setup| {
        let (memory, lru) = (Memory::new(2000), setup.lru());
        for _ in 0..30 {
            let pages = listed(memory, lru, Inactive, 2000);
            let taken = on_cpus([0, 1, 1, 3].map(|n| setup.first_cpu + n), |index| match index {
                0 | 1 => pages.iter().filter(|page| lru.remove(page).is_ok()).count(),
                2 => lru.remove_many(pages.iter().rev()),
                _ => (0..200).map(|_| lru.isolate(Inactive, 5).count()).sum(),
            });
            assert_eq!((taken.iter().sum::<usize>(), lru.frames(Inactive)), (2000, 0));
            assert_eq!(take_all(lru, Inactive), []);
        }
    });
}

/// Makes one random call, on pages that any thread may hold.
fn churn(memory: Memory, lrus: [TestLru; 2], held: &mut Vec<Handle>, rng: &mut Rng) {
    let (lru, list) = (lrus[usize::from(rng.u8(..8) == 0)], LISTS[rng.usize(..2)]);
    let any = memory.table.get(rng.usize(memory.table.pfns()));
    match (rng.u8(..16), any) {
        (0, _) => release_pages(held.drain(..rng.usize(..=held.len()))),
        (1, _) => held.truncate(rng.usize(..=held.len())),
        (2, _) => _ = lru.remove_many(&held[rng.usize(..=held.len())..]),
        (3, _) => held.extend(lru.isolate(list, rng.usize(..40)).take(2)),
        (4, _) => _ = lru.age(rng.usize(..40)),
        (5, _) => lru.drain(),
        (6, Ok(page)) => _ = lru.remove(&page),
        (7, Ok(page)) => _ = lru.rotate(&page),
        (8, Ok(page)) => _ = lru.add_to(&page, list),
        (9 | 10, Ok(page)) => page.mark_accessed(),
        _ => {
            for page in (0..3).filter_map(|_| memory.try_alloc(rng.u32(..8) / 7)) {
                // Another thread may find the page and add it first.
                let _ = lru.add_to(&page, list);
                held.push(page);
            }
        }
    }
}

#[test]
fn stress_every_page_is_accounted_for_after_all_calls_race() {
    for_setups(|setup| {
        let (memory, lrus) = (Memory::new(128), [setup.lru(), setup.lru()]);
        let held = on_cpus([0, 1, 1, 3].map(|n| setup.first_cpu + n), |index| {
            let (mut rng, mut held) = (Rng::with_seed(index as u64), Vec::new());
            rounds(30_000).for_each(|_| churn(memory, lrus, &mut held, &mut rng));
            held
        });
        for (lru, list) in lrus.into_iter().flat_map(|lru| LISTS.map(|list| (lru, list))) {
            let counted = lru.frames(list);
            assert_eq!(counted, take_all(lru, list).iter().map(|it| it.frames().count()).sum());
        }
        assert!(held.iter().flatten().all(|page| page.lru_list().is_none()));
        drop(held);
        assert_eq!(memory.in_use(), 0);
    });
}

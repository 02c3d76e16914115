// SPDX-License-Identifier: MIT OR Apache-2.0

//! The LRU, case by case, on each of its paths.

use std::{iter, mem};

use smp_mm::lru::LruError::{Linked, NotHere};
use smp_mm::lru::LruList::{Active, Inactive};
use smp_mm::page::release_pages;

use crate::fixtures::{for_setups, listed, take_all, LISTS};
use crate::support::{assert_panics, assert_unmasked, set_cpu, Memory};

#[test]
fn a_second_access_promotes_a_page() {
    for_setups(|setup| {
        let lru = setup.lru();
        let page = &listed(Memory::new(1), lru, Inactive, 1)[0];
        let states = [(); 4].map(|()| {
            page.mark_accessed();
            (page.lru_list().unwrap(), page.is_referenced())
        });
        assert_eq!(states, [(Inactive, true), (Active, false), (Active, true), (Active, true)]);
    });
}

#[test]
fn one_pass_of_aging_spares_every_referenced_page() {
    // Compound and buffered pages make the list count more frames than it has pages.
    for_setups(|setup| {
        for (order, count) in [(0, 40), (1, 62)] {
            let (memory, lru) = (Memory::new(128), setup.lru());
            let pages: Vec<_> = (0..count).map(|_| memory.try_alloc(order).unwrap()).collect();
            for (n, page) in pages.iter().enumerate() {
                lru.add_to(page, Active).unwrap();
                page.mark_accessed();
                if n == 34 {
                    lru.drain();
                }
            }
            assert_eq!(lru.age(usize::MAX), 0);
            lru.drain();
            lru.age(usize::MAX);
            lru.age(usize::MAX);
            assert_eq!(LISTS.map(|list| lru.frames(list)), [count << order, 0]);
        }
    });
}

#[test]
fn the_wrong_lru_says_not_here_and_both_stay_whole() {
    for_setups(|setup| {
        let (memory, right, wrong) = (Memory::new(5), setup.lru(), setup.lru());
        let (mut ours, theirs) =
            (listed(memory, right, Inactive, 2), listed(memory, wrong, Inactive, 2));
        ours.push(memory.alloc());
        right.add(&ours[2]).unwrap();
        for page in &ours {
            assert_eq!((wrong.remove(page), wrong.rotate(page)), (Err(NotHere), Err(NotHere)));
            assert_eq!(wrong.add(page), Err(Linked));
        }
        assert_eq!(wrong.remove_many(ours.iter().chain(&theirs[..1])), 1);
        assert_eq!(take_all(right, Inactive), ours);
        assert_eq!(take_all(wrong, Inactive), theirs[1..]);
    });
}

#[test]
fn isolated_pages_are_out_of_reach_until_they_go_back_in_order() {
    for_setups(|setup| {
        let lru = setup.lru();
        let pages = listed(Memory::new(100), lru, Inactive, 100);
        let isolated = lru.isolate(Inactive, 70);
        let page = &pages[69];
        assert_eq!((lru.remove(page), lru.rotate(page)), (Err(NotHere), Err(NotHere)));
        assert_eq!((lru.add(page), lru.remove_many(&pages[..70])), (Err(Linked), 0));
        (0..2).for_each(|_| page.mark_accessed());
        assert_eq!((isolated.len(), lru.frames(Inactive), page.lru_list()), (70, 30, None));

        isolated.put_back();
        assert_eq!(take_all(lru, Inactive), pages);
    });
}

#[test]
fn isolation_keeps_a_page_alive_and_a_forgotten_one_leaks_it() {
    for_setups(|setup| {
        let (memory, lru) = (Memory::new(50), setup.lru());
        let pages = listed(memory, lru, Inactive, 50);
        mem::forget(lru.isolate(Inactive, 3));
        let isolated = lru.isolate(Inactive, 40);
        drop(pages);
        assert_eq!(memory.in_use(), 43);
        drop(isolated);
        assert_eq!((memory.in_use(), lru.frames(Inactive)), (3, 0));
    });
}

#[test]
fn isolation_sends_a_frozen_page_to_the_hot_end() {
    for_setups(|setup| {
        let lru = setup.lru();
        let mut pages = listed(Memory::new(3), lru, Inactive, 3);
        assert_eq!(pages[0].with_data_mut(|_| lru.isolate(Inactive, usize::MAX).len()), Some(2));
        pages.rotate_left(1);
        assert_eq!(take_all(lru, Inactive), pages);
    });
}

#[test]
fn a_last_put_takes_a_page_out_of_another_cpus_buffer() {
    for_setups(|setup| {
        let (memory, lru) = (Memory::new(1), setup.lru());
        for cpu in [1, 63, 64, usize::MAX] {
            set_cpu(cpu);
            let page = memory.alloc();
            lru.add(&page).unwrap();
            set_cpu(0);
            assert_eq!((lru.isolate(Inactive, 1).len(), lru.frames(Inactive)), (0, 1));
            drop(page);
            assert_eq!((memory.in_use(), lru.frames(Inactive)), (0, 0));
            assert_eq!(take_all(lru, Inactive), []);
        }
    });
}

#[test]
fn the_iterator_of_a_batch_removal_or_release_may_use_the_lru() {
    for_setups(|setup| {
        let (memory, lru) = (Memory::new(100), setup.lru());
        let pages = listed(memory, lru, Inactive, 100);
        let meddle = || {
            assert_unmasked("the iterator");
            lru.isolate(Inactive, usize::MAX).put_back();
        };
        assert_eq!(lru.remove_many(pages[..50].iter().inspect(|_| meddle())), 50);
        release_pages(pages.into_iter().inspect(|_| meddle()));
        assert_eq!((memory.in_use(), lru.frames(Inactive)), (0, 0));
    });
}

#[test]
fn a_panic_in_the_iterator_of_a_batch_release_loses_no_page() {
    for_setups(|setup| {
        let (memory, lru) = (Memory::new(50), setup.lru());
        let pages = listed(memory, lru, Active, 50).into_iter();
        let failing = pages.inspect(|page| assert!(page.pfn() < Memory::FIRST + 40, "it fails"));
        assert_panics("it fails", || release_pages(failing));
        assert_eq!((memory.in_use(), lru.frames(Active)), (0, 0));
    });
}

#[test]
fn a_batch_removal_stops_where_its_iterator_first_ends() {
    for_setups(|setup| {
        let lru = setup.lru();
        let pages = listed(Memory::new(2), lru, Inactive, 2);
        let mut answers = [Some(&pages[0]), None, Some(&pages[1])].into_iter();
        assert_eq!(lru.remove_many(iter::from_fn(|| answers.next()?)), 1);
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Tables, handles, compound pages and the page lock.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::{mem, thread};

use fastrand::Rng;
use smp_mm::page::FrameError::{Free, InUse, Misaligned, OutOfBounds, Overflow};
use smp_mm::page::{release_pages, FrameTable, Frames, Kernel, Page, MAX_ORDER};
use smp_mm::{GetError, PageRef};

use crate::fixtures::{on_cpus, rounds};
use crate::support::{assert_panics, for_seeds, keep, Checked, Memory};

const FIRST: usize = Memory::FIRST;

/// Counts the frames that come back, and leaves the choice of frames to the test.
#[derive(Debug, Default)]
struct Counter(AtomicUsize);

impl Kernel for Counter {
    type Platform = Checked;
    type PageData = usize;

    fn release(&self, frames: Frames) {
        self.0.fetch_add(frames.count(), Relaxed);
    }
}

fn descriptors() -> &'static [Page<Counter>] {
    keep([const { Page::new(0) }; 32])
}

fn table(first_pfn: usize, pages: &'static [Page<Counter>]) -> &'static FrameTable<Counter> {
    keep(FrameTable::new(Counter::default(), first_pfn, pages))
}

#[test]
fn the_last_handle_releases_the_page() {
    let memory = Memory::new(1);
    let page = memory.alloc();
    let others = [page.clone(), memory.table.get(FIRST).unwrap()];
    assert_eq!(page.ref_count(), 3);
    drop(page);
    assert_eq!(memory.in_use(), 1);
    drop(others);
    assert_eq!((memory.in_use(), memory.table.get(FIRST)), (0, Err(Free)));
}

#[test]
fn frames_outside_the_table_are_refused_without_overflow() {
    let top = table(usize::MAX - 32, descriptors());
    for (pfn, order) in [(0, 0), (usize::MAX, 0), (usize::MAX - 1, 1), (usize::MAX - 31, u32::MAX)]
    {
        assert_eq!(top.claim(pfn, order), Err(OutOfBounds));
    }
    assert_eq!(top.claim(usize::MAX - 31, MAX_ORDER + 1), Err(OutOfBounds));
    assert_eq!([top.get(0), top.get(usize::MAX)], [Err(OutOfBounds), Err(OutOfBounds)]);
    assert_eq!(top.claim(usize::MAX - 1, 0).unwrap().pfn(), usize::MAX - 1);
    assert_panics("the range wraps", || table(usize::MAX - 31, descriptors()));
}

#[test]
fn a_page_of_the_highest_order_is_found_from_its_last_frame() {
    let memory = Memory::new(1 << MAX_ORDER);
    let page = memory.try_alloc(MAX_ORDER).unwrap();
    assert_eq!((page.frames().order(), page.frames().count()), (MAX_ORDER, 1 << MAX_ORDER));
    assert_eq!(memory.table.get(memory.table.pfns().end - 1), Ok(page));
    assert_eq!(memory.in_use(), 0);
}

#[test]
fn a_table_agrees_with_a_list_of_runs() {
    for_seeds(|rng| {
        let (table, mut held, mut freed) = (table(rng.usize(..9), descriptors()), Vec::new(), 0);
        let covers = |&(pfn, count, _): &(usize, usize, _), at| (pfn..pfn + count).contains(&at);
        for _ in 0..300 {
            let (pfn, order) = (rng.usize(..44), rng.u32(..4));
            let count = 1 << order;
            let refusal = if pfn < table.pfns().start || pfn + count > table.pfns().end {
                Some(OutOfBounds)
            } else if pfn % count != 0 {
                Some(Misaligned)
            } else {
                (pfn..pfn + count).any(|at| held.iter().any(|it| covers(it, at))).then_some(InUse)
            };
            let claimed = table.claim(pfn, order);
            assert_eq!(claimed.as_ref().err(), refusal.as_ref());
            held.extend(claimed.map(|page| (pfn, count, page)));
            if !held.is_empty() && rng.u8(..5) == 0 {
                freed += held.swap_remove(rng.usize(..held.len())).1;
            }
            for at in table.pfns() {
                let expected = held.iter().find(|it| covers(it, at)).map(|it| it.0).ok_or(Free);
                assert_eq!(table.get(at).map(|page| page.pfn()), expected);
            }
            assert_eq!(table.kernel().0.load(Relaxed), freed);
        }
    });
}

#[test]
fn a_table_gives_no_page_of_another_over_the_same_descriptors() {
    let pages = descriptors();
    let (ours, theirs) = (table(0, pages), table(101, pages));
    let held = [ours.claim(0, 0).unwrap(), ours.claim(4, 2).unwrap()];
    assert_eq!(theirs.claim(106, 0), Err(InUse));
    assert!(theirs.pfns().all(|pfn| theirs.get(pfn) == Err(Free)));

    drop(held);
    assert_eq!(theirs.claim(106, 0).unwrap().pfn(), 106);
    assert_eq!([ours, theirs].map(|table| table.kernel().0.load(Relaxed)), [5, 1]);
}

#[test]
fn a_new_life_has_no_flags_and_keeps_or_replaces_the_data() {
    let table = table(0, descriptors());
    let page = table.claim_with(0, 0, 7).unwrap();
    page.mark_uptodate();
    page.mark_accessed();
    page.mark_dirty();
    assert!(page.is_uptodate() && page.is_referenced() && page.is_dirty());
    assert_eq!(table.claim_with(0, 0, 8), Err(InUse));
    drop(page);

    let page = table.claim(0, 0).unwrap();
    assert!(!page.is_uptodate() && !page.is_referenced() && !page.is_dirty());
    assert_eq!(*page.data(), 7);
}

#[test]
fn only_a_sole_owner_changes_the_data_and_nobody_joins_it_meanwhile() {
    let table = table(0, descriptors());
    let mut page = table.claim(0, 1).unwrap();
    let second = table.get(1).unwrap();
    assert_eq!(page.with_data_mut(|data| *data = 1), None);
    drop(second);

    let rivals = page.with_data_mut(|data| {
        *data += 2;
        [table.get(0), table.get(1), table.claim(0, 0)]
    });
    assert_eq!(rivals, Some([Err(Free), Err(Free), Err(InUse)]));
    assert_panics("the change fails", || page.with_data_mut(|_| panic!("the change fails")));
    assert_eq!((*page.data(), page.ref_count()), (2, 1));
}

#[test]
fn a_frame_number_carries_a_reference() {
    let memory = Memory::new(4);
    let pfn = memory.try_alloc(2).unwrap().into_pfn();
    assert_eq!((pfn, memory.in_use()), (FIRST, 4));
    // SAFETY: the number comes from `into_pfn`, and is taken back once.
    drop(unsafe { memory.table.from_pfn(pfn) });
    assert_eq!(memory.in_use(), 0);
}

#[test]
fn forgotten_handles_cannot_wrap_the_count() {
    let pages = descriptors();
    let table = table(0, pages);
    let page = table.claim(0, 0).unwrap();
    // SAFETY: a descriptor is `repr(C)`, with its count after its two links. The references added
    // stand for forgotten handles.
    let count = unsafe { &*pages.as_ptr().cast::<usize>().add(2).cast::<PageRef>() };
    count.get_many(PageRef::MAX - 2).unwrap();
    mem::forget(page.clone());

    assert_eq!((page.try_clone(), table.get(0)), (Err(GetError::Overflow), Err(Overflow)));
    assert_panics("PageHandle misuse", || page.clone());
    assert_eq!(page.ref_count(), PageRef::MAX);
}

#[test]
fn a_batch_release_frees_the_dead_pages_together_each_to_its_own_table() {
    let memories = [Memory::new(71), Memory::new(5)];
    let kept = memories[0].alloc();
    let pages = (0..75).map(|n| memories[n / 70].alloc()).chain([kept.clone()]);
    release_pages(pages.collect::<Vec<_>>());
    assert_eq!(memories.map(Memory::in_use), [1, 0]);
    assert_eq!(memories.map(|memory| memory.table.kernel().batches.load(Relaxed)), [3, 1]);
}

#[test]
fn a_page_lock_has_one_holder_and_may_end_on_another_thread() {
    let memory = Memory::new(2);
    let locked = memory.try_alloc(1).unwrap().lock();
    let page = memory.table.get(FIRST + 1).unwrap().try_lock().unwrap_err();
    assert!(page.is_locked());
    let waiter = thread::spawn(move || page.lock().unlock());
    thread::spawn(move || drop(locked));

    let page = waiter.join().unwrap();
    assert!(!page.is_locked() && page.try_lock().is_ok());
}

#[test]
fn stress_the_page_lock_loses_no_update_or_wake_up() {
    let page = Memory::new(1).alloc();
    let add_one = |word: &AtomicU64| word.store(black_box(word.load(Relaxed)) + 1, Relaxed);
    let counts = on_cpus([0, 1, 2, 3], |_| {
        let turn = |round: &usize| {
            let locked = page.clone().lock();
            add_one(locked.data());
            if *round == 100 {
                thread::yield_now();
            }
            // Other flags share the word that the waiters sleep on.
            page.mark_uptodate();
        };
        rounds(2000).inspect(turn).count() as u64
    });
    assert_eq!(page.data().load(Relaxed), counts.iter().sum());
}

#[test]
fn stress_a_lookup_gets_only_a_page_that_covers_its_frame() {
    let table = table(0, descriptors());
    let claimed = on_cpus([0, 1, 2, 3], |cpu| {
        let (mut rng, mut claimed) = (Rng::with_seed(cpu as u64), 0);
        for _ in rounds(20_000) {
            let (at, order) = (rng.usize(..8), rng.u32(..3));
            let ours = table.claim_with(at >> order << order, order, 1 << order);
            claimed += ours.as_ref().map_or(0, |page| page.frames().count());
            let at = rng.usize(..8);
            if let Ok(page) = table.get(at) {
                assert_eq!(page.frames().count(), *page.data());
                assert!((page.pfn()..page.pfn() + page.data()).contains(&at));
            }
        }
        claimed
    });
    assert_eq!(table.kernel().0.load(Relaxed), claimed.iter().sum());
    assert!(table.claim(0, 3).is_ok());
}

#[test]
fn a_table_is_built_at_boot_in_memory_of_any_alignment() {
    struct Boot;

    impl Kernel for Boot {
        type Platform = smp_mm::Host;
        type PageData = usize;

        fn release(&self, _: Frames) {}
    }

    let build = |offset: usize, bytes: usize, pfns| {
        let memory = Vec::leak(vec![std::mem::MaybeUninit::uninit(); offset + bytes]);
        FrameTable::build_in(&mut memory[offset..], Boot, pfns, |pfn| pfn * 2)
    };
    let bytes = FrameTable::<Boot>::bytes_for(5);
    for offset in 0..64 {
        let table = build(offset, bytes, 100..105).unwrap();
        let page = table.claim(104, 0).unwrap();
        assert_eq!((table.pfns(), page.pfn(), *page.data()), (100..105, 104, 208));
    }
    let (start, end) = (5, 4);
    for (bytes, pfns) in [(bytes - 1, 0..5), (bytes, start..end), (bytes, 0..usize::MAX)] {
        assert_eq!(build(0, bytes, pfns).err(), Some(OutOfBounds));
    }
}

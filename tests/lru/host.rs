// SPDX-License-Identifier: MIT OR Apache-2.0

//! The `Host` platform, and what this layer asks of the heap: nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Barrier;
use std::thread;

use smp_mm::lru::LruList::{Active, Inactive};
use smp_mm::{Host, Platform};

use crate::fixtures::{batch_of, for_setups, items, listed, on_cpus, Items};
use crate::support::Memory;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static PER_CPU_HEAP: Cell<bool> = const { Cell::new(false) };
}

/// Counts each thread's allocations. On request it asks for the CPU, as a per-CPU allocator does.
struct Watched;

#[global_allocator]
static HEAP: Watched = Watched;

// SAFETY: it passes each call on to the system allocator.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        if PER_CPU_HEAP.get() {
            Host::cpu();
        }
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[test]
fn running_threads_get_distinct_numbers_even_if_the_allocator_asks_for_them() {
    const THREADS: usize = 100;
    let all_numbered = Barrier::new(THREADS);
    let numbers = on_cpus([0; THREADS], |_| {
        PER_CPU_HEAP.set(true);
        let number = Host::cpu();
        all_numbered.wait();
        assert_eq!(Host::cpu(), number);
        number
    });
    assert_eq!(BTreeSet::from(numbers).len(), THREADS);
}

#[test]
fn the_number_of_an_ended_thread_is_used_again() {
    let numbers: BTreeSet<_> = (0..500).map(|_| thread::spawn(Host::cpu).join().unwrap()).collect();
    assert!(numbers.len() < 250);
}

#[test]
fn lists_and_the_lru_never_allocate() {
    for_setups(|setup| {
        let (items, lru) = (items::<100>(), setup.lru());
        let list = pin!(Items::new());
        let list = list.into_ref();
        let pages = listed(Memory::new(100), lru, Inactive, 100);
        let before = ALLOCATIONS.get();

        list.splice_front(batch_of(&items));
        list.remove(&items[0]).unwrap();
        list.lock().cut_back(10);
        list.remove_many(&items);
        lru.remove_many(&pages[1..]);
        pages[1..].iter().for_each(|page| lru.add_to(page, Active).unwrap());
        lru.rotate(&pages[0]).unwrap();
        lru.age(100);
        lru.isolate(Inactive, 100).put_back();
        assert_eq!(ALLOCATIONS.get(), before);
    });
}

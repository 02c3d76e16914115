// SPDX-License-Identifier: MIT OR Apache-2.0

//! The same work behind one lock, on the same recording atomics.
//!
//! The CPUs take turns, so no lock is ever contended and these counts are the least possible.

use std::collections::BTreeMap;

use smp_mm::arch::{cmpxchg_acquire, smp_store_release, AtomicU32, Ordering};
use smp_mm::list::{init_list_head, list_add, list_del};
use smp_mm::{ListHead, PageRef};

use crate::recorder::shared_writes;
use crate::{own, ITEMS};

#[repr(align(64))]
struct Lock(AtomicU32);

impl Lock {
    fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    fn read<R>(&self, body: impl FnOnce() -> R) -> R {
        assert_eq!(self.0.fetch_add(2, Ordering::Acquire), 0);
        let result = body();
        self.0.fetch_sub(2, Ordering::Release);
        result
    }

    fn write(&self, body: impl FnOnce()) {
        assert_eq!(cmpxchg_acquire(&self.0, 0, 1), Ok(0));
        body();
        smp_store_release(&self.0, 0);
    }
}

#[repr(align(64))]
struct Descriptor {
    node: ListHead,
    refs: PageRef,
}

fn descriptors() -> Vec<Descriptor> {
    (0..ITEMS).map(|_| Descriptor { node: ListHead::new(), refs: PageRef::new(1) }).collect()
}

#[test]
fn every_lookup_writes_the_lock_of_a_locked_cache() {
    let (lock, pages) = (Lock::new(), descriptors());
    let map: BTreeMap<_, _> = pages.iter().enumerate().collect();
    let writes = shared_writes("lookup, locked", |cpu, n| {
        let page = lock.read(|| map[&own(cpu, n)].refs.get().map(|()| map[&own(cpu, n)]));
        assert!(!page.unwrap().refs.put());
    });
    assert!(writes >= 2.0);
}

#[test]
fn every_fault_writes_the_lock_of_a_locked_address_space() {
    let (lock, map) = (Lock::new(), BTreeMap::from_iter((0..ITEMS).map(|n| (n << 12, n))));
    let writes = shared_writes("fault, locked", |cpu, n| {
        lock.read(|| {
            assert_eq!(*map.range(..=own(cpu, n) << 12).next_back().unwrap().1, own(cpu, n))
        });
    });
    assert!(writes >= 2.0);
}

#[test]
fn every_add_and_removal_writes_the_lock_of_a_locked_list() {
    let (lock, pages, head) = (Lock::new(), descriptors(), ListHead::new());
    // SAFETY: the head and the nodes stay put until the end, and one thread uses them. Each node is
    // added while it is on no list, and deleted while it is on this one.
    unsafe {
        init_list_head(&head);
        pages.iter().for_each(|page| list_add(&page.node, &head));
        let remove = |cpu, n| lock.write(|| list_del(&pages[own(cpu, n)].node));
        assert!(shared_writes("remove, locked", remove) >= 2.0);
        let add = |cpu, n| lock.write(|| list_add(&pages[own(cpu, n)].node, &head));
        assert!(shared_writes("add, locked", add) >= 2.0);
    }
}

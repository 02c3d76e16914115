// SPDX-License-Identifier: MIT OR Apache-2.0

//! `counts CASE ROUNDS` repeats one operation on one thread, and prints how often it did.
//!
//! The set-up does not depend on `ROUNDS`, so two runs differ by those operations alone.

use std::alloc::System;
use std::cell::RefCell;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smp_mm::address_space::{AddressSpace, Error, Mapping};
use smp_mm::lru::{History, Lru};
use smp_mm::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};
use smp_mm::page_cache::{Location, PageCache, ReclaimHooks};
use smp_mm::sync::Rcu;
use smp_mm::Host;

/// The operations in a round, the pages of the mapping, and the frames of the machine.
const PAGES: usize = 4096;
const PAGE: usize = 4096;

thread_local! {
    /// The frame allocator, which takes no locked instruction of its own.
    static FREE: RefCell<Vec<usize>> = RefCell::new((0..PAGES).rev().collect());
}

struct Machine;

impl Kernel for Machine {
    type Platform = Host;
    type PageData = ();

    fn release(&self, frames: Frames) {
        FREE.with_borrow_mut(|free| free.push(frames.pfn()));
    }
}

impl ReclaimHooks<Self> for Machine {
    fn write_back(&mut self, _: &LockedPage<Self>, _: Location) -> bool {
        unreachable!("no page is dirty")
    }
}

impl Mapping for Machine {
    fn split(&self, _: usize) -> Result<Self, Error> {
        Ok(Self)
    }
}

static DESCRIPTORS: [Page<Machine>; PAGES] = [const { Page::new(()) }; PAGES];
static TABLE: FrameTable<Machine> = FrameTable::new(Machine, 0, &DESCRIPTORS);
static LRU: Lru<Machine> = Lru::new();
static HISTORY: [History; PAGES] = [const { History::new() }; PAGES];
static ADAPTIVE: Lru<Machine> = Lru::adaptive(&HISTORY);
static ASYMMETRIC: Rcu<Host> = Rcu::asymmetric(&System);
static SYMMETRIC: Rcu<Host> = Rcu::new(&System);

/// A free frame, reclaiming if there is none.
fn allocate(lru: &'static Lru<Machine>) -> PageHandle<Machine> {
    loop {
        match FREE.with_borrow_mut(Vec::pop) {
            Some(pfn) => return TABLE.claim(pfn, 0).expect("the frame is free"),
            None => assert_ne!(lru.reclaim(32, &mut Machine).freed, 0),
        }
    }
}

fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [case, rounds] = &arguments[..] else { panic!("usage: counts CASE ROUNDS") };
    let rounds: usize = rounds.parse().expect("ROUNDS is a number");
    let rcu = if case == "get-symmetric" { &SYMMETRIC } else { &ASYMMETRIC };
    let lru = if case == "adaptive" { &ADAPTIVE } else { &LRU };
    let (space, file) = (AddressSpace::new(rcu), PageCache::new(rcu, 0));
    space.write().map(0, PAGES * PAGE, Machine).expect("the space is empty");

    let fault = |index: usize| space.fault(index % PAGES * PAGE).expect("it is mapped");
    let fill = |index: usize| {
        file.get_or_fill(index, || Ok(allocate(lru)), |page| lru.add(page)).expect("the fill works")
    };
    let operations = 0..rounds * PAGES;
    match case.as_str() {
        "add" => operations.for_each(|_| _ = black_box(&AtomicUsize::new(0)).fetch_add(1, Relaxed)),
        "read" => operations.for_each(|_| drop(black_box(rcu).read())),
        "get" | "get-symmetric" => {
            (0..PAGES).for_each(|index| drop(fill(index)));
            operations.for_each(|index| drop(file.get(index % PAGES).expect("it is cached")));
        }
        "fault" => operations.for_each(|index| drop(fault(index))),
        "truncate" => (0..rounds).for_each(|_| {
            (0..PAGES).for_each(|index| drop((fault(index), fill(index))));
            assert_eq!(file.truncate(..), Ok(PAGES));
        }),
        // After the first round, each page that comes costs another its frame.
        "reclaim" | "adaptive" => operations.for_each(|index| {
            let _vma = fault(index);
            fill(index).mark_accessed();
        }),
        _ => panic!("there is no case `{case}`"),
    }
    println!("{}", rounds * PAGES);
}

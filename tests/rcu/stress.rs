// SPDX-License-Identifier: MIT OR Apache-2.0

//! Readers on threads that come and go, against writers that free what they read.

use std::alloc::System;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::thread;

use smp_mm::address_space::AddressSpace;
use smp_mm::page::{FrameTable, Frames, Kernel, Page};
use smp_mm::page_cache::PageCache;
use smp_mm::sync::Rcu;
use smp_mm::Host;

use crate::fixture::{defer, Region, PAGE};
use crate::support::{keep, keep_boxed};

const ALIVE: u64 = 0x600d;

/// Runs `write` on two threads, `rounds` times each, against `read` on two series of threads.
fn race(rounds: usize, write: impl Fn(usize, usize) + Sync, read: impl Fn(usize) + Sync) {
    let (writing, reads) = (AtomicBool::new(true), AtomicUsize::new(0));
    let write_all = |side| {
        // It goes on until the readers have had their share too.
        let busy = |&round: &usize| round < rounds || reads.load(Relaxed) < 10 * rounds;
        (0..).take_while(busy).for_each(|round| write(side, round));
    };
    let read_some = || (0..2000).for_each(|_| read(reads.fetch_add(1, Relaxed)));
    thread::scope(|scope| {
        let writers = [0, 1].map(|side| scope.spawn(move || write_all(side)));
        for _ in 0..2 {
            scope.spawn(|| {
                while writing.load(Relaxed) {
                    scope.spawn(read_some).join().unwrap();
                }
            });
        }
        let results = writers.map(|writer| writer.join());
        writing.store(false, Relaxed);
        results.into_iter().for_each(Result::unwrap);
    });
}

/// Replaces a shared value over and over, and frees the old one by each kind of grace period.
pub fn churn(rcu: &Rcu<Host>, rounds: usize) {
    let fresh = || Box::into_raw(Box::new(ALIVE));
    let free = |old: AtomicPtr<u64>| {
        // SAFETY: it comes from `fresh`, and a grace period has passed since it was replaced.
        let mut value = unsafe { Box::from_raw(old.into_inner()) };
        *std::hint::black_box(&mut *value) = 0;
    };
    let current = AtomicPtr::new(fresh());
    let write = |side, round: usize| {
        let old = AtomicPtr::new(current.swap(fresh(), AcqRel));
        if side == 0 && round % 64 == 0 {
            rcu.synchronize();
            free(old);
        } else if round % 8 == 0 && rcu.try_synchronize() {
            free(old);
        } else {
            defer(rcu, move || free(old));
        }
    };
    let read = |turn: usize| {
        let outer = (turn % 4 == 0).then(|| rcu.read());
        let _section = rcu.read();
        drop(outer);
        let value = current.load(Acquire);
        // SAFETY: the section keeps it.
        (0..8).for_each(|_| assert_eq!(unsafe { *std::hint::black_box(value) }, ALIVE));
    };
    race(rounds, write, read);
    rcu.synchronize();
    free(current);
}

#[test]
fn under_stress_no_reader_sees_a_freed_value() {
    churn(&Rcu::new(&System), 5000);
    churn(&Rcu::asymmetric(&System), 10_000);
}

struct Frameless;

impl Kernel for Frameless {
    type Platform = Host;
    type PageData = ();

    fn release(&self, _: Frames) {}
}

#[test]
fn under_stress_plain_readers_survive_the_pruning_of_both_trees() {
    static RCU: Rcu<Host> = Rcu::asymmetric(&System);
    let pages = keep_boxed(Box::from_iter((0..2).map(|_| Page::new(()))));
    let table = keep(FrameTable::new(Frameless, 0, pages));
    let pages = [0, 1].map(|pfn| table.claim(pfn, 0).unwrap());
    let (cache, space) = (PageCache::new(&RCU, 0), AddressSpace::new(&RCU));
    let write = |side: usize, round: usize| {
        cache.insert((1 + side) << 18, pages[side].clone()).unwrap();
        cache.remove((1 + side) << 18).unwrap();
        let (first, mut writer) = (side * 64 * PAGE, space.write());
        match round % 64 {
            63 => writer.unmap(first, 64 * PAGE, |_, _| ()).unwrap(),
            n => writer.map(first + n * PAGE, PAGE, Region).unwrap(),
        }
    };
    let read = |turn: usize| {
        assert!(cache.get((1 + turn % 2) << 18).iter().all(|page| *page == pages[turn % 2]));
        let address = turn % 128 * PAGE;
        assert!(space.try_fault(address).iter().all(|vma| vma.range().start == address));
    };
    race(4000, write, read);
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Faults against remapping, under stress.

use crate::kernel::{Halting, HEAP, RCU};
use crate::support::{stress, Witness, TICK};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fastrand::Rng;
use smp_mm::address_space::{AddressSpace, Error, Mapping, VmaGuard, WriteGuard};

const PAGE: usize = 4096;
const PAGES: usize = 96;

/// A mapping of a file, at the offset that equals its address.
struct Region {
    offset: usize,
    prot: u8,
}

impl Mapping for Region {
    fn split(&self, offset: usize) -> Result<Self, Error> {
        Ok(Self { offset: self.offset + offset, prot: self.prot })
    }

    fn can_merge(&self, _len: usize, next: &Self) -> bool {
        self.prot == next.prot
    }
}

/// A space, and a page-table entry for each page that only its VMA's lock protects.
struct Process {
    space: AddressSpace<Region, Halting>,
    entries: Vec<Witness>,
}

impl Process {
    /// Runs `test` with every page mapped, and requires all memory back afterwards.
    fn run(test: impl FnOnce(&Self)) {
        let entries = (0..PAGES).map(|_| Witness::default()).collect();
        let process = Self { space: AddressSpace::new(&RCU), entries };
        process.space.write().map(0, PAGES * PAGE, Region { offset: 0, prot: 0 }).unwrap();
        test(&process);
        drop(process);
        assert_eq!(HEAP.blocks(), 0, "the space leaks");
    }

    fn check(&self, address: usize, vma: &VmaGuard<'_, Region, Halting>) {
        let writes = self.entries[address / PAGE].read();
        assert!(vma.range().contains(&address));
        assert_eq!(vma.offset, vma.range().start);
        assert_eq!(self.entries[address / PAGE].read(), writes, "the VMA changed under a fault");
    }

    fn rewrite_entries(&self, range: core::ops::Range<usize>) {
        self.entries[range.start / PAGE..range.end / PAGE].iter().for_each(Witness::write);
    }

    /// Protects, replaces or moves a few pages, which stay mapped.
    fn remap(&self, writer: &mut WriteGuard<'_, Region, Halting>, rng: &mut Rng) {
        let (offset, prot) = (rng.usize(..PAGES) * PAGE, rng.u8(..3));
        let len = (rng.usize(1..6) * PAGE).min(PAGES * PAGE - offset);
        let tear_down = |range, _| self.rewrite_entries(range);
        let from = (offset + len) % (PAGES * PAGE);
        let result = match rng.u8(..3) {
            0 => writer.modify(offset, len, |range, region| {
                self.rewrite_entries(range);
                region.prot = prot;
            }),
            1 => writer.map_replacing(offset, len, Region { offset, prot }, tear_down),
            _ => {
                let copy = |old: &Region| Ok(Region { offset, prot: old.prot });
                let old = writer.move_range(from, PAGE, offset, len, copy, tear_down).unwrap();
                self.rewrite_entries(from..from + PAGE);
                writer.map(from, PAGE, old)
            }
        };
        result.unwrap();
    }

    /// Replaces the pages between `start` and `end` with a VMA each.
    fn shatter(&self, writer: &mut WriteGuard<'_, Region, Halting>, start: usize, end: usize) {
        writer.unmap(start * PAGE, (end - start) * PAGE, |it, _| self.rewrite_entries(it)).unwrap();
        for page in start..end {
            let region = Region { offset: page * PAGE, prot: 1 + page as u8 % 2 };
            writer.map(page * PAGE, PAGE, region).unwrap();
        }
    }
}

fn a_mapped_page_is_always_found_while_every_cpu_remaps() {
    Process::run(|process| {
        stress(100, |_, rng| {
            for _ in 0..8 {
                let address = rng.usize(..PAGES * PAGE);
                process.check(address, &process.space.fault(address).unwrap());
            }
            let mut writer = process.space.write();
            process.remap(&mut writer, rng);
            if rng.bool() {
                let mapped: usize = writer.downgrade().iter().map(|(range, _)| range.len()).sum();
                assert_eq!(mapped, PAGES * PAGE);
            }
            true
        });
        assert_ne!(process.space.stats().fast_hits, 0);
    });
}

fn a_fault_needs_no_lock_while_the_tree_is_rebuilt_around_its_vma() {
    const KEPT: usize = PAGES / 2;
    Process::run(|process| {
        let rebuild = |(start, end)| process.shatter(&mut process.space.write(), start, end);
        let sides = [(0, KEPT), (KEPT + 1, PAGES)];
        sides.into_iter().for_each(rebuild);
        stress(100, |cpu, rng| {
            if cpu == 0 {
                rebuild(sides[rng.usize(..2)]);
            } else {
                process.check(KEPT * PAGE, &process.space.try_fault(KEPT * PAGE).unwrap());
            }
            true
        });
        assert_eq!(process.space.stats().fallbacks, 0);
    });
}

fn every_cpus_faults_in_one_vma_are_counted() {
    Process::run(|process| {
        let faults = AtomicUsize::new(0);
        stress(100, |_, _| {
            (0..16).for_each(|_| process.check(0, &process.space.fault(0).unwrap()));
            faults.fetch_add(16, Relaxed);
            true
        });
        assert_eq!(process.space.stats().fast_hits, faults.into_inner());
    });
}

fn an_interrupt_faults_without_waiting_for_the_code_that_it_interrupts() {
    Process::run(|process| {
        let (found, refused) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let handler = || {
            for address in (0..PAGES).step_by(4).map(|page| page * PAGE) {
                let fault = process.space.try_fault(address);
                let result = fault.map(|vma| process.check(address, &vma));
                assert!(matches!(result, Ok(()) | Err(Error::WouldBlock)), "{result:?}");
                if result.is_ok() { &found } else { &refused }.fetch_add(1, Relaxed);
            }
        };
        let step = |_, rng: &mut Rng| {
            let mut writer = process.space.write();
            process.remap(&mut writer, rng);
            // A host thread takes its interrupts here.
            board::now();
            drop(writer);
            let address = rng.usize(..PAGES * PAGE);
            process.check(address, &process.space.fault(address).unwrap());
            found.load(Relaxed) > 100 && refused.load(Relaxed) > 20
        };
        board::with_timer(TICK, handler, || stress(50, step));
    });
}

board::tests![
    a_mapped_page_is_always_found_while_every_cpu_remaps,
    a_fault_needs_no_lock_while_the_tree_is_rebuilt_around_its_vma,
    every_cpus_faults_in_one_vma_are_counted,
    an_interrupt_faults_without_waiting_for_the_code_that_it_interrupts,
];

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The table walk, and each CPU's caches of it.

#![forbid(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::vec::Vec;

use super::hook::Hook;
use super::memory::{Held, Memory};
use super::{lock, Event, Flushes};
use crate::vm::format::{Entry, Flags, Format};
use crate::vm::{Access, PAGE_SIZE};

/// One CPU's caches. They never evict.
#[derive(Default)]
struct Caches {
    /// The root, while the CPU is in a space.
    root: Option<Held>,
    /// The TLB, by page.
    pages: BTreeMap<usize, (Held, Flags)>,
    /// Leaf tables, by their first page, each with the page after its last.
    tables: BTreeMap<usize, (Held, usize)>,
}

struct Shootdown {
    cpus: Vec<usize>,
    pages: Range<usize>,
    tables: bool,
}

pub(super) struct Mmu {
    pub(super) memory: Memory,
    /// An access holds its CPU's lock throughout, so a flush comes between two.
    cpus: Vec<Mutex<Caches>>,
    hardware_bits: bool,
    events: &'static Hook<Event, bool>,
    broken: AtomicBool,
    /// How they are broken, and the flush that is delayed.
    sabotage: Mutex<(Flushes, Option<Shootdown>)>,
    flushes: AtomicUsize,
    cpus_flushed: AtomicUsize,
}

fn index<F: Format>(page: usize, level: u32) -> usize {
    page >> (level * F::INDEX_BITS) & ((1 << F::INDEX_BITS) - 1)
}

impl Mmu {
    pub(super) fn new(
        memory: Memory,
        cpus: usize,
        hardware_bits: bool,
        events: &'static Hook<Event, bool>,
    ) -> Self {
        Self {
            memory,
            cpus: (0..cpus).map(|_| Mutex::default()).collect(),
            hardware_bits,
            events,
            broken: AtomicBool::new(false),
            sabotage: Mutex::new((Flushes::Prompt, None)),
            flushes: AtomicUsize::new(0),
            cpus_flushed: AtomicUsize::new(0),
        }
    }

    /// Gives the CPU `root`, unless it has one.
    pub(super) fn load_root(&self, cpu: usize, root: usize) -> bool {
        let mut caches = lock(&self.cpus[cpu]);
        let idle = caches.root.is_none();
        if idle {
            caches.root = Some(self.memory.hold(root));
        }
        idle
    }

    pub(super) fn unload_root(&self, cpu: usize) {
        *lock(&self.cpus[cpu]) = Caches::default();
    }

    pub(super) fn cpus(&self) -> usize {
        self.cpus.len()
    }

    /// The leaf table for `page`, by a walk from the root.
    fn walk<F: Format>(&self, caches: &Caches, page: usize) -> Option<Held> {
        let below = |table: &Held, level| {
            F::decode_table(table.entry(F::INDEX_BITS, index::<F>(page, level)))
                .map(|frame| self.memory.hold(frame))
        };
        let top =
            below(caches.root.as_ref().filter(|_| page < F::END / PAGE_SIZE)?, F::LEVELS - 1)?;
        (1..F::LEVELS - 1).rev().try_fold(top, |table, level| below(&table, level))
    }

    /// What the tables say of `address`, whatever is cached.
    pub(super) fn entry<F: Format>(&self, cpu: usize, address: usize) -> Entry {
        let (caches, page) = (lock(&self.cpus[cpu]), address / PAGE_SIZE);
        let table = self.walk::<F>(&caches, page);
        table.map_or(Entry::Empty, |table| {
            F::decode(table.entry(F::INDEX_BITS, index::<F>(page, 0)))
        })
    }

    /// Makes a user-mode access to the frame at `address`. `None` is a page fault.
    pub(super) fn access<F: Format>(
        &self,
        cpu: usize,
        address: usize,
        access: Access,
        make: &mut dyn FnMut(&Held),
    ) -> Option<()> {
        let (rights, marks) = match access {
            Access::Read => (Flags::READ | Flags::USER, Flags::ACCESSED),
            Access::Write => {
                (Flags::READ | Flags::USER | Flags::WRITE, Flags::ACCESSED | Flags::DIRTY)
            }
            Access::Execute => (Flags::READ | Flags::USER | Flags::EXECUTE, Flags::ACCESSED),
        };
        let (mut caches, page) = (lock(&self.cpus[cpu]), address / PAGE_SIZE);
        match caches.pages.get(&page) {
            Some((frame, flags)) if flags.contains(rights | marks) => {
                make(frame);
                return Some(());
            }
            // A translation that refuses stays, and faults until it is flushed.
            Some((_, flags)) if !flags.contains(rights) || !self.hardware_bits => return None,
            _ => {}
        }

        let (first, slot) = (page - index::<F>(page, 0), index::<F>(page, 0));
        if !caches.tables.contains_key(&first) {
            let table = self.walk::<F>(&caches, page)?;
            caches.tables.insert(first, (table, first + (1 << F::INDEX_BITS)));
        }
        self.events.call(Event::Walk);
        let (table, _) = &caches.tables[&first];
        if table.is_stale() {
            // A freed table leads anywhere: here, to itself.
            make(table);
            return Some(());
        }
        let (frame, flags) = loop {
            let word = table.entry(F::INDEX_BITS, slot);
            let Entry::Page { frame, flags } = F::decode(word) else { return None };
            if flags.contains(rights | marks) {
                break (frame, flags);
            }
            if !flags.contains(rights) || !self.hardware_bits {
                return None;
            }
            if table.exchange(
                F::INDEX_BITS,
                slot,
                word,
                F::encode(Entry::Page { frame, flags: flags | marks }),
            ) {
                break (frame, flags | marks);
            }
        };
        let frame = self.memory.hold(frame);
        make(&frame);
        caches.pages.insert(page, (frame, flags));
        Some(())
    }

    pub(super) fn flush(&self, cpus: Vec<usize>, range: Range<usize>, tables: bool) {
        self.flushes.fetch_add(1, Relaxed);
        self.cpus_flushed.fetch_add(cpus.len(), Relaxed);
        let asked = Shootdown {
            cpus,
            pages: range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE),
            tables,
        };
        let due = match self.broken.load(Relaxed).then(|| lock(&self.sabotage)).as_deref_mut() {
            Some((Flushes::Dropped, _)) => None,
            Some((Flushes::Delayed, delayed)) => delayed.replace(asked),
            _ => Some(asked),
        };
        due.inspect(|due| self.shoot_down(due));
    }

    pub(super) fn flush_page(&self, cpu: usize, address: usize) {
        let page = address / PAGE_SIZE;
        self.shoot_down(&Shootdown { cpus: std::vec![cpu], pages: page..page + 1, tables: true });
    }

    fn shoot_down(&self, Shootdown { cpus, pages, tables }: &Shootdown) {
        for &cpu in cpus {
            let mut caches = lock(&self.cpus[cpu]);
            while let Some((&page, _)) = caches.pages.range(pages.clone()).next() {
                caches.pages.remove(&page);
            }
            if *tables {
                caches
                    .tables
                    .retain(|&first, &mut (_, end)| end <= pages.start || pages.end <= first);
            }
        }
    }

    pub(super) fn set_flushes(&self, flushes: Flushes) {
        let (_, delayed) = core::mem::replace(&mut *lock(&self.sabotage), (flushes, None));
        self.broken.store(flushes != Flushes::Prompt, Relaxed);
        delayed.inspect(|delayed| self.shoot_down(delayed));
    }

    /// The flushes asked for, and the CPUs that they named.
    pub(super) fn flush_counts(&self) -> (usize, usize) {
        (self.flushes.load(Relaxed), self.cpus_flushed.load(Relaxed))
    }
}

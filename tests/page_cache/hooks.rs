// SPDX-License-Identifier: MIT OR Apache-2.0

//! A kernel's side of reclaim, with a switch for each thing that a test needs.

use std::collections::BTreeMap;

use smp_mm::page_cache::{Location, PendingWrite, ReclaimHooks, ReclaimReport, SwapCache};

use crate::fixture::{read, Locked, Machine};
use crate::support::{assert_unmasked, Handle, TestKernel};

pub type Write = PendingWrite<TestKernel>;

/// Runs in every hook that has a page, with its name.
type Spy<'a> = Box<dyn FnMut(&str, &Locked) + 'a>;

#[derive(Default)]
pub struct Hooks<'a> {
    /// By cache and index.
    pub disk: BTreeMap<(u64, usize), u64>,
    pub disk_is_broken: bool,
    /// How many writes have been tried or started.
    pub writes: usize,
    /// With this, writes complete later and wait here.
    pub in_flight: Option<Vec<Write>>,
    pub declines: bool,
    /// Page-table entries, each with its hardware dirty bit.
    pub mapped: Vec<(Handle, bool)>,
    /// The entries that are cleared, and that a TLB may still have.
    pub stale: Vec<(Handle, bool)>,
    /// How many flushes had an entry to flush.
    pub flushes: usize,
    pub batches: bool,
    /// The value of a page that the hardware keeps seeing accessed.
    pub hot: Option<u64>,
    pub swap: Option<&'a SwapCache<TestKernel>>,
    pub spy: Option<Spy<'a>>,
}

impl<'a> Hooks<'a> {
    pub fn spying(spy: impl FnMut(&str, &Locked) + 'a) -> Self {
        Self { spy: Some(Box::new(spy)), ..Self::default() }
    }

    pub fn broken() -> Self {
        Self { disk_is_broken: true, ..Self::default() }
    }

    /// Hooks whose writes complete later.
    pub fn later(batches: bool) -> Self {
        Self { in_flight: Some(Vec::new()), batches, ..Self::default() }
    }

    /// Completes the writes that are in flight, as the disk's interrupt does, and counts them.
    pub fn complete(&mut self) -> usize {
        let writes = std::mem::take(self.in_flight.as_mut().unwrap());
        let count = writes.len();
        for write in writes {
            let succeeded = self.store(write.page(), write.location());
            write.finish(succeeded);
        }
        count
    }

    fn store(&mut self, page: &Locked, at: Location) -> bool {
        if !self.disk_is_broken {
            self.disk.insert((at.cache, at.index), read(page));
        }
        !self.disk_is_broken
    }

    fn called(&mut self, hook: &str, page: &Locked) {
        assert_unmasked(hook);
        self.spy.iter_mut().for_each(|spy| spy(hook, page));
    }
}

impl ReclaimHooks<TestKernel> for Hooks<'_> {
    fn batches(&self) -> bool {
        self.batches
    }

    fn was_accessed(&mut self, page: &Locked) -> bool {
        self.called("was_accessed", page);
        self.hot == Some(read(page))
    }

    fn add_to_swap(&mut self, page: &Locked) {
        self.called("add_to_swap", page);
        self.swap.inspect(|swap| swap.add(read(page) as usize, page).unwrap());
    }

    fn unmap(&mut self, page: &Locked, _: Location) {
        self.called("unmap", page);
        if let Some(at) = self.mapped.iter().position(|(entry, _)| entry == &**page) {
            self.stale.push(self.mapped.remove(at));
        }
    }

    fn flush(&mut self) {
        assert_unmasked("a flush");
        self.flushes += usize::from(!self.stale.is_empty());
        self.stale.drain(..).filter(|(_, dirty)| *dirty).for_each(|(page, _)| page.mark_dirty());
    }

    fn may_write(&mut self, _: &Locked, _: Location) -> bool {
        !self.declines
    }

    fn start_write(&mut self, write: Write) -> Option<Write> {
        assert!(self.stale.is_empty(), "a write starts before the flush");
        self.writes += 1;
        let Some(in_flight) = &mut self.in_flight else { return Some(write) };
        in_flight.push(write);
        None
    }

    fn write_back(&mut self, page: &Locked, at: Location) -> bool {
        assert_eq!(page.location().unwrap_or(at), at);
        self.called("write_back", page);
        self.store(page, at)
    }
}

pub fn reclaim(machine: Machine, frames: usize, hooks: &mut Hooks<'_>) -> ReclaimReport {
    let report = machine.lru.reclaim(frames, hooks);
    assert_eq!(report.scanned, report.freed + report.skipped());
    assert!(hooks.stale.is_empty(), "an unmap has had no flush");
    report
}

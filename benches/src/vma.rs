// SPDX-License-Identifier: MIT OR Apache-2.0

//! Finding and locking VMAs, mapping and unmapping them, and both at once.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use crossbeam_skiplist::SkipMap;
use lock_api::{RawRwLock, RwLock};
use smp_mm::address_space::{AddressSpace, Options};
use smp_mm::Host;

use crate::kernel::{region, weigh, Region, RCU};
use crate::lists::Alone;
use crate::measure::{Case, Contender, Counted, Named, Worker, STEP};

const PAGES: usize = 4;

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for size in [1000, 65_000] {
        let churn = |name, aim, thread| Case {
            counted: Counted::Thread(thread),
            ..Case::new(name, size, [0.0, aim], |n| contenders(n, Job::Churn)).only(2)
        };
        cases.extend([
            Case::new("vma_lookup", size, [1.0, 1.2], |n| contenders(n, Job::Lookup)),
            churn("vma_churn", 4.0, 0),
            churn("churn_updates", 0.0, 1),
            Case::new("vma_update", size, [0.4, 0.0], |n| contenders(n, Job::Update)).only(1),
        ]);
    }
    cases.push(Case::new("vma_two_writers", 1000, [0.0, 0.5], |n| locked(n, Job::Update)).only(2));
    cases.push(
        Case::new("scale_vma_lookup", 650_000, [0.0; 2], |n| tenfold(n, Job::Lookup)).only(1),
    );
    cases.push(
        Case::new("scale_vma_update", 650_000, [0.0; 2], |n| tenfold(n, Job::Update)).only(1),
    );
    cases
}

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Lookup,
    /// One operation maps a random gap between two VMAs, and unmaps it again.
    Update,
    /// The first thread looks up, and the second updates.
    Churn,
}

/// A map of VMAs. Each call takes and releases whatever lock it needs.
trait Space: Sync + 'static {
    /// The number of the VMA at `address`, read while it is locked or pinned.
    fn find(&self, address: usize) -> Option<usize>;
    /// Maps `range`, which it checks to be free.
    fn map(&self, range: Range<usize>, number: usize);
    /// Unmaps the one VMA in `range`.
    fn unmap(&self, range: Range<usize>);
}

struct Faults<S> {
    space: S,
    vmas: usize,
    job: Job,
    bytes_each: Option<f64>,
}

impl<S: Space> Faults<S> {
    fn boxed(space: S, vmas: usize, job: Job) -> Box<dyn Contender> {
        let ((), bytes) = weigh(|| (0..vmas).for_each(|n| space.map(region(n, PAGES), n)));
        let bytes_each = (bytes != 0).then(|| bytes as f64 / vmas as f64);
        Box::new(Self { space, vmas, job, bytes_each })
    }
}

/// The page of one of two threads, in the middle of the gap after VMA `n`.
fn gap(n: usize, thread: usize) -> Range<usize> {
    let start = region(n, PAGES).end + (1 + thread) * 4096;
    start..start + 4096
}

impl<S: Space> Contender for Faults<S> {
    fn step(&self, worker: &mut Worker) -> usize {
        let updates = self.job == Job::Update || (self.job == Job::Churn && worker.id == 1);
        // A short step, so that the run ends on time for a writer that is being starved.
        let count = if updates { 32 } else { STEP };
        for _ in 0..count {
            let n = worker.below(self.vmas);
            if updates {
                self.space.map(gap(n, worker.id), usize::MAX);
                self.space.unmap(gap(n, worker.id));
            } else {
                assert_eq!(self.space.find(region(n, PAGES).start + 5000), Some(n));
            }
        }
        count
    }

    fn verify(&mut self) {
        let mut gaps = (0..self.vmas).step_by(7).flat_map(|n| [gap(n, 0), gap(n, 1)]);
        assert!(gaps.all(|gap| self.space.find(gap.start).is_none()));
    }

    fn bytes_each(&self) -> Option<f64> {
        self.bytes_each
    }
}

impl Space for AddressSpace<Region, Host> {
    #[inline]
    fn find(&self, address: usize) -> Option<usize> {
        self.fault(address).ok().map(|vma| vma.0)
    }

    fn map(&self, range: Range<usize>, number: usize) {
        self.write().map(range.start, range.len(), Region(number)).unwrap();
    }

    fn unmap(&self, range: Range<usize>) {
        let mut removed = 0;
        self.write().unmap(range.start, range.len(), |_, _| removed += 1).unwrap();
        assert_eq!(removed, 1);
    }
}

/// The end and number of each VMA, by its start.
type Tree = BTreeMap<usize, (usize, usize)>;

impl<R: RawRwLock + Sync + 'static> Space for Alone<RwLock<R, Tree>> {
    #[inline]
    fn find(&self, address: usize) -> Option<usize> {
        let tree = self.0.read();
        let (_, &(end, number)) = tree.range(..=address).next_back()?;
        (address < end).then_some(number)
    }

    fn map(&self, range: Range<usize>, number: usize) {
        let mut tree = self.0.write();
        assert!(tree.range(..range.end).next_back().is_none_or(|(_, vma)| vma.0 <= range.start));
        tree.insert(range.start, (range.end, number));
    }

    fn unmap(&self, range: Range<usize>) {
        assert!(self.0.write().remove(&range.start).is_some());
    }
}

impl Space for SkipMap<usize, (usize, usize)> {
    #[inline]
    fn find(&self, address: usize) -> Option<usize> {
        let (end, number) = *self.upper_bound(Bound::Included(&address))?.value();
        (address < end).then_some(number)
    }

    fn map(&self, range: Range<usize>, number: usize) {
        let below = self.upper_bound(Bound::Excluded(&range.end));
        assert!(below.is_none_or(|vma| vma.value().0 <= range.start));
        self.insert(range.start, (range.end, number));
    }

    fn unmap(&self, range: Range<usize>) {
        assert!(self.remove(&range.start).is_some());
    }
}

fn ours(vmas: usize, job: Job) -> Box<dyn Contender> {
    let space = AddressSpace::with_options(&RCU, Options::new().max_vmas(vmas + 2));
    Faults::<AddressSpace<Region, Host>>::boxed(space, vmas, job)
}

fn locked(vmas: usize, job: Job) -> Vec<Named> {
    let spin = Alone(spin::lock_api::RwLock::new(Tree::new()));
    let parking = Alone(parking_lot::RwLock::new(Tree::new()));
    vec![
        ("smp-mm", ours(vmas, job)),
        ("spin RwLock, BTreeMap", Faults::boxed(spin, vmas, job)),
        ("parking_lot RwLock, BTreeMap", Faults::boxed(parking, vmas, job)),
    ]
}

fn contenders(vmas: usize, job: Job) -> Vec<Named> {
    let mut all = locked(vmas, job);
    all.push(("crossbeam-skiplist", Faults::boxed(SkipMap::new(), vmas, job)));
    all
}

fn tenfold(vmas: usize, job: Job) -> Vec<Named> {
    vec![("smp-mm", ours(vmas, job)), ("ours at a tenth", ours(vmas / 10, job))]
}

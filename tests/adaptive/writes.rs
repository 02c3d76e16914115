// SPDX-License-Identifier: MIT OR Apache-2.0

//! Dirty pages and held ones under the adaptive policy.

use smp_mm::page_cache::{Location, PendingWrite, ReclaimHooks};

use crate::fixture::{passes, Locked, Machine};
use crate::support::TestKernel;

/// A disk whose writes wait in `queue` if it is `slow`.
struct Disk {
    batches: bool,
    slow: bool,
    queue: Vec<PendingWrite<TestKernel>>,
}

impl ReclaimHooks<TestKernel> for Disk {
    fn batches(&self) -> bool {
        self.batches
    }

    fn start_write(&mut self, write: PendingWrite<TestKernel>) -> Option<PendingWrite<TestKernel>> {
        if !self.slow {
            return Some(write);
        }
        self.queue.push(write);
        None
    }

    fn write_back(&mut self, _: &Locked, _: Location) -> bool {
        true
    }
}

impl Disk {
    fn finish(&mut self) {
        self.queue.drain(..).for_each(|write| write.finish(true));
    }
}

fn write(machine: &mut Machine, block: usize) {
    machine.read(block);
    machine.file.get(block).unwrap().mark_dirty();
}

#[test]
fn a_set_survives_a_stream_of_writes() {
    for (batches, slow) in [(false, false), (true, false), (false, true), (true, true)] {
        let (mut machine, mut disk) = (Machine::new(1000), Disk { batches, slow, queue: vec![] });
        machine.misses(passes(0..200, 4));
        for block in 1000..6000 {
            while machine.memory.in_use() == 1000 {
                machine.lru.reclaim(8, &mut disk);
                disk.finish();
            }
            write(&mut machine, block);
            // A call that can start no more writes takes clean pages that are idle.
            if slow {
                machine.read(block % 200);
            }
        }
        assert_eq!(machine.absent(0..200), 0, "batches: {batches}, slow: {slow}");
    }
}

#[test]
fn idle_clean_pages_are_taken_while_writes_are_under_way_and_written_ones_go_next() {
    let mut machine = Machine::new(1000);
    let mut disk = Disk { batches: true, slow: true, queue: vec![] };
    machine.misses(0..100);
    (100..1000).for_each(|block| write(&mut machine, block));
    for _ in 0..20 {
        let started = disk.queue.len();
        assert_eq!(machine.lru.reclaim(4, &mut disk).freed, 4);
        assert!(disk.queue.len() <= started + 8);
    }
    assert_eq!(machine.absent(0..100), 80);

    let written = disk.queue.len();
    assert!(written >= 8);
    disk.finish();
    assert_eq!(machine.lru.reclaim(written, &mut disk).freed, written);
    assert_eq!((machine.absent(0..100), machine.absent(100..1000)), (80, written));
}

#[test]
fn held_pages_cost_nothing_in_the_steady_state() {
    let mut machine = Machine::new(20_064);
    machine.misses(0..20_064);
    let held = Vec::from_iter((0..20_000).map(|block| machine.file.get(block).unwrap()));
    let mut scan = |block: usize| {
        let report = machine.lru.reclaim(1, &mut machine.table);
        assert_eq!((report.freed, machine.read(block)), (1, false));
        report.scanned
    };
    scan(30_000);
    let scanned: usize = (40_000..40_400).map(scan).sum();
    assert!(scanned <= 5 * 400, "{scanned}");
    drop(held);
}

#[test]
fn pages_that_are_always_in_use_do_not_hide_an_idle_one() {
    struct AllBut(usize);

    impl ReclaimHooks<TestKernel> for AllBut {
        fn was_accessed(&mut self, page: &Locked) -> bool {
            page.location().unwrap().index != self.0
        }

        fn write_back(&mut self, _: &Locked, _: Location) -> bool {
            unreachable!("no page is dirty")
        }
    }

    for idle in [0, 500, 999] {
        let mut machine = Machine::new(1000);
        machine.misses(0..1000);
        assert_eq!(machine.lru.reclaim(8, &mut AllBut(idle)).freed, 1);
        assert_eq!(machine.absent(idle..idle + 1), 1);
        let report = machine.lru.reclaim(8, &mut AllBut(idle));
        assert!(report.freed == 0 && !report.exhausted());
        // Now it is alone on an inactive list that is under its target.
        machine.read(idle);
        assert_eq!(machine.lru.reclaim(8, &mut AllBut(idle)).freed, 1);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The cases. Each checks every page that it writes, in a way that adds no fault.

use programs::linux::{MAP_PRIVATE, MAP_SHARED, PROT_READ};
use programs::{fork, in_threads, File, Region, Result, Source, PAGE, READ_WRITE, WORDS};

use crate::meter::Meter;

const MAPPED: usize = (128 << 20) / PAGE;
const RESIDENT: usize = (16 << 20) / PAGE;
/// How often a turn repeats the short cases, so that all take about as long.
const FORKS: usize = 40;
const MMAPS: usize = 10_000;

/// The word of a page that a turn writes, and one that keeps what the page had at first.
const WRITTEN: usize = 0;
const KEPT: usize = WORDS - 1;

pub struct Case {
    pub name: &'static str,
    /// It fills the CPUs with threads, and not with processes.
    pub is_one_process: bool,
    /// What a process does, given the number of CPUs.
    pub run: fn(&Meter, usize) -> Result,
}

pub const CASES: [Case; 6] = [
    Case { name: "anon", is_one_process: false, run: |meter, _| meter.measure(anon).map(drop) },
    Case { name: "file_private", is_one_process: false, run: |meter, _| file(meter, MAP_PRIVATE) },
    Case { name: "file_shared", is_one_process: false, run: |meter, _| file(meter, MAP_SHARED) },
    Case { name: "threads", is_one_process: true, run: threads },
    Case { name: "fork", is_one_process: false, run: |meter, _| forks(meter) },
    Case { name: "mmap", is_one_process: false, run: |meter, _| mmaps(meter) },
];

/// Writes `turn` to a page, which must have had `kept`.
#[inline]
fn touch(region: Region, page: usize, turn: u64, kept: u64) {
    region.store(page, WRITTEN, turn);
    assert!(region.load(page, KEPT) == kept, "a page has the wrong contents");
}

/// A region whose pages all differ.
fn number(region: Region) -> Region {
    (0..region.pages()).for_each(|page| region.store(page, KEPT, !(page as u64)));
    region
}

/// Requires each page of a numbered region to have `turn`.
fn verify(region: Region, turn: u64) {
    for page in 0..region.pages() {
        assert_eq!([region.load(page, WRITTEN), region.load(page, KEPT)], [turn, !(page as u64)]);
    }
}

fn zeros(pages: usize, turn: u64) -> Result {
    let region = Region::zeros(pages)?;
    (0..pages).for_each(|page| touch(region, page, turn, 0));
    // The unmeasured turn also shows that the pages are distinct, and dirties them for the next.
    if turn == 1 {
        verify(number(region), turn);
    }
    region.unmap()
}

fn anon(turn: u64) -> Result {
    zeros(MAPPED, turn)
}

fn file(meter: &Meter, sharing: u32) -> Result {
    let file = File::in_memory(MAPPED * PAGE)?;
    let map =
        |protection, sharing| Region::map(MAPPED, protection, sharing, Source::File(&file, 0));
    number(map(READ_WRITE, MAP_SHARED)?).unmap()?;
    let last = meter.measure(|turn| {
        let region = map(READ_WRITE, sharing)?;
        (0..MAPPED).for_each(|page| touch(region, page, turn, !(page as u64)));
        region.unmap()
    })?;
    verify(map(PROT_READ, MAP_SHARED)?, if sharing == MAP_SHARED { last } else { 0 });
    Ok(())
}

/// Even one CPU gets two threads.
fn threads(meter: &Meter, cpus: usize) -> Result {
    meter.measure(|turn| in_threads(cpus.max(2), &|_| anon(turn))).map(drop)
}

fn forks(meter: &Meter) -> Result {
    let region = number(Region::zeros(RESIDENT)?);
    meter.measure(|turn| {
        let child = || {
            (0..RESIDENT).step_by(10).for_each(|page| touch(region, page, turn, !(page as u64)));
            Ok(())
        };
        (0..FORKS).try_for_each(|_| fork(child)?.join())
    })?;
    verify(region, 0);
    Ok(())
}

fn mmaps(meter: &Meter) -> Result {
    meter.measure(|turn| (0..MMAPS).try_for_each(|_| zeros(1, turn))).map(drop)
}

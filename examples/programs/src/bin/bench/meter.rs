// SPDX-License-Identifier: MIT OR Apache-2.0

//! Measuring processes that work at once.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicU64};

use programs::linux::MAP_SHARED;
use programs::{faults, nanoseconds, wait_while, wake_all, Region, Result, Source, READ_WRITE};

/// Valid as zeros.
struct Tally {
    ready: AtomicU32,
    done: AtomicU32,
    /// The complement of the earliest start, so that the greatest is wanted.
    start: AtomicU64,
    end: AtomicU64,
    faults: AtomicU64,
}

/// A [`Tally`] in a page that children share.
pub struct Meter {
    page: Region,
    processes: u32,
    turns: usize,
}

/// Called just before and after the measured work, for the emulator's instruction counter to see.
#[no_mangle]
#[inline(never)]
extern "C" fn bench_mark() {
    // SAFETY: it does nothing, in a way that the compiler keeps.
    unsafe { core::arch::asm!("nop") };
}

impl Meter {
    pub fn new(processes: usize, turns: usize) -> Result<Self> {
        let page = Region::map(1, READ_WRITE, MAP_SHARED, Source::Zeros)?;
        Ok(Self { page, processes: processes as u32, turns })
    }

    fn tally(&self) -> &Tally {
        // SAFETY: the page is mapped until `finish`, and is used only as a tally.
        unsafe { &*self.page.word(0, 0).cast() }
    }

    /// Takes a turn, and once the other processes have too, the measured ones. Turns count from 1,
    /// and it returns the last one's number.
    pub fn measure(&self, mut take: impl FnMut(u64) -> Result) -> Result<u64> {
        let (tally, last) = (self.tally(), self.turns as u64 + 1);
        take(1)?;
        self.meet(&tally.ready)?;
        let (faults_before, start) = (faults()?, nanoseconds()?);
        bench_mark();
        (2..=last).try_for_each(take)?;
        bench_mark();
        tally.end.fetch_max(nanoseconds()?, Relaxed);
        tally.start.fetch_max(!start, Relaxed);
        tally.faults.fetch_add(faults()? - faults_before, Relaxed);
        // Nobody checks or exits while another is being measured.
        self.meet(&tally.done).map(|()| last)
    }

    fn meet(&self, arrived: &AtomicU32) -> Result {
        // AcqRel, and the acquire: all pair with each other.
        let mut seen = arrived.fetch_add(1, AcqRel) + 1;
        while seen != self.processes {
            wait_while(arrived, seen);
            seen = arrived.load(Acquire);
        }
        wake_all(arrived)
    }

    /// The nanoseconds and the faults, once every process has been waited for.
    pub fn finish(self) -> Result<(u64, u64)> {
        let Tally { start, end, faults, .. } = self.tally();
        let figures = (end.load(Relaxed) - !start.load(Relaxed), faults.load(Relaxed));
        self.page.unmap().map(|()| figures)
    }
}

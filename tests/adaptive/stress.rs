// SPDX-License-Identifier: MIT OR Apache-2.0

//! Threads that hit, miss and reclaim at once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use smp_mm::lru::LruList::{Active, Inactive};
use smp_mm::page_cache::{Location, ReclaimHooks};

use crate::fixture::{Locked, Machine};
use crate::support::{set_cpu, TestKernel};

const THREADS: usize = 6;
const HOT: usize = 200;
const ROUNDS: usize = 4000;

struct ReadOnly;

impl ReclaimHooks<TestKernel> for ReadOnly {
    fn write_back(&mut self, _: &Locked, _: Location) -> bool {
        unreachable!("no page is dirty")
    }
}

#[test]
fn stress_racing_reclaimers_keep_a_hot_set_from_their_streams() {
    let Machine { memory, lru, file, .. } = Machine::new(1000);
    let allocate = || loop {
        match memory.try_alloc(0) {
            Some(page) => break Ok(page),
            None => _ = lru.reclaim(4, &mut ReadOnly),
        }
    };
    let hot_misses = AtomicUsize::new(0);
    let read = |index: usize| {
        let fill = |page: &Locked| {
            hot_misses.fetch_add(usize::from(index < HOT), Relaxed);
            page.data().store(index as u64, Relaxed);
            lru.add(page)
        };
        let page = file.get_or_fill(index, allocate, fill).unwrap();
        assert_eq!(page.data().load(Relaxed), index as u64);
        page.mark_accessed();
    };
    thread::scope(|scope| {
        for cpu in 0..THREADS {
            scope.spawn(move || {
                set_cpu(cpu);
                for round in 0..ROUNDS {
                    read(round % HOT);
                    (0..5).for_each(|step| read((cpu + 1) << 20 | (round * 5 + step)));
                }
            });
        }
    });
    // A thread streams a whole memory between its two reads of a hot page.
    assert!(hot_misses.load(Relaxed) < THREADS * ROUNDS / 10, "{hot_misses:?}");
    lru.reclaim(usize::MAX, &mut ReadOnly);
    assert_eq!((memory.in_use(), lru.frames(Active), lru.frames(Inactive)), (0, 0, 0));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The loop that allocates, reclaims and waits.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use smp_mm::page_cache::{AllocateError, Location, ReclaimHooks};

use crate::fixture::{dirty_all, hold_all, read, wait_until, write, Cache, Locked, Machine};
use crate::hooks::{reclaim, Hooks, Write};
use crate::support::{Handle, TestKernel};

fn allocate(
    machine: Machine,
    hooks: &mut impl ReclaimHooks<TestKernel>,
) -> Result<Handle, AllocateError> {
    machine.lru.allocate(4, hooks, || machine.memory.try_alloc(0))
}

fn full_of_dirty_pages(frames: usize) -> (Machine, Cache) {
    let (machine, cache) = Machine::with_cache(frames);
    machine.populate(&cache, 0..frames);
    dirty_all(&cache);
    (machine, cache)
}

/// Sends each write to a thread that completes it.
struct Queue(mpsc::Sender<Write>, bool);

impl ReclaimHooks<TestKernel> for Queue {
    fn batches(&self) -> bool {
        self.1
    }

    fn start_write(&mut self, write: Write) -> Option<Write> {
        self.0.send(write).unwrap();
        None
    }

    fn write_back(&mut self, _: &Locked, _: Location) -> bool {
        unreachable!("every write completes later")
    }
}

#[test]
fn it_waits_for_a_reclaimer_that_has_the_last_page_and_can_be_aborted() {
    let (machine, _cache) = full_of_dirty_pages(1);
    let [writing, asked, disk_done] = [(); 3].map(|()| AtomicBool::new(false));
    let take = || machine.memory.try_alloc(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            let slow = |hook: &str, _: &Locked| {
                writing.fetch_or(hook == "write_back", Relaxed);
                wait_until(|| hook != "write_back" || disk_done.load(Relaxed));
            };
            reclaim(machine, 1, &mut Hooks::spying(slow));
        });
        wait_until(|| writing.load(Relaxed));
        let (lru, hooks) = (machine.lru, &mut Hooks::default());
        assert_eq!(lru.try_allocate(1, hooks, take), Err(AllocateError::WouldBlock));
        let mut patience = 0..3;
        let aborted = lru.allocate_abortable(1, hooks, take, || patience.next().is_none());
        assert_eq!(aborted, Err(AllocateError::Aborted));

        let waiter = scope.spawn(|| {
            let take = || take().or_else(|| asked.swap(true, Relaxed).then_some(None)?);
            machine.lru.allocate(1, &mut Hooks::default(), take)
        });
        wait_until(|| asked.load(Relaxed));
        disk_done.store(true, Relaxed);
        assert!(waiter.join().unwrap().is_ok());
    });
}

#[test]
fn it_never_waits_for_its_own_caller() {
    let (machine, cache) = full_of_dirty_pages(1);
    let nested =
        || assert_eq!(allocate(machine, &mut Hooks::default()), Err(AllocateError::WouldBlock));
    let written = cache.get(0).unwrap().lock().write_back(|_| {
        nested();
        Err(())
    });
    assert_eq!(written, Err(()));
    assert_eq!(cache.fsync(.., |_| nested(), |write| (nested(), write.finish(true)).1), Ok(()));
    dirty_all(&cache);
    assert!(allocate(machine, &mut Hooks::spying(|_, _| nested())).is_ok());

    machine.populate(&cache, [0]);
    let _locked = cache.get(0).unwrap().lock();
    assert_eq!(allocate(machine, &mut Hooks::default()), Err(AllocateError::OutOfMemory));
}

#[test]
fn it_fails_when_every_page_is_held_or_every_write_fails() {
    let (machine, cache) = full_of_dirty_pages(100);
    let held = hold_all(&cache);
    assert_eq!(allocate(machine, &mut Hooks::default()), Err(AllocateError::OutOfMemory));
    drop(held);
    assert_eq!(allocate(machine, &mut Hooks::broken()), Err(AllocateError::OutOfMemory));

    for batches in [false, true] {
        let (machine, cache) = full_of_dirty_pages(100);
        let ((queue, writes), works) = (mpsc::channel::<Write>(), &AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(move || writes.iter().for_each(|write| write.finish(works.load(Relaxed))));
            let attempt = || allocate(machine, &mut Queue(queue.clone(), batches));
            thread::scope(|scope| {
                let cpus = [(); 4].map(|()| scope.spawn(attempt));
                assert_eq!(
                    cpus.map(|cpu| cpu.join().unwrap().err()),
                    [Some(AllocateError::OutOfMemory); 4]
                );
            });
            assert_eq!(cache.dirty(..).count(), 100);
            works.store(true, Relaxed);
            assert!(attempt().is_ok());
            drop(queue);
        });
    }
}

#[test]
fn it_takes_a_page_that_is_always_accessed_rather_than_fail() {
    let (machine, cache) = Machine::with_cache(1);
    machine.populate(&cache, [3]);
    let mut hooks = Hooks { hot: Some(3), ..Hooks::default() };
    let report = reclaim(machine, 1, &mut hooks);
    assert_eq!((report.freed, report.exhausted()), (0, false));
    assert!(allocate(machine, &mut hooks).is_ok());
}

#[test]
fn it_reclaims_until_a_compound_page_fits() {
    let (machine, _cache) = full_of_dirty_pages(64);
    let page = machine.lru.allocate(0, &mut Hooks::default(), || machine.memory.try_alloc(4));
    assert_eq!((page.is_ok(), machine.memory.in_use()), (true, 64));
}

/// Writes at once or later, at random.
struct Disk<'a> {
    blocks: &'a [AtomicU64],
    later: mpsc::Sender<Write>,
    batches: bool,
}

fn store(blocks: &[AtomicU64], page: &Locked, at: Location) -> bool {
    blocks[at.index].store(read(page), Relaxed);
    true
}

impl ReclaimHooks<TestKernel> for Disk<'_> {
    fn batches(&self) -> bool {
        self.batches
    }

    fn start_write(&mut self, write: Write) -> Option<Write> {
        if fastrand::bool() {
            return Some(write);
        }
        self.later.send(write).unwrap();
        None
    }

    fn write_back(&mut self, page: &Locked, at: Location) -> bool {
        thread::yield_now();
        store(self.blocks, page, at)
    }
}

#[test]
fn stress_many_threads_with_one_frame_each_never_run_out_or_lose_a_write() {
    const THREADS: usize = 12;
    const BLOCKS: usize = 100;
    let (machine, cache) = Machine::with_cache(THREADS + 1);
    let [blocks, expected] = [(); 2].map(|()| [const { AtomicU64::new(0) }; BLOCKS]);
    let work = |mut disk: Disk<'_>| {
        for _ in 0..1500 {
            let index = fastrand::usize(..BLOCKS);
            let read_in = |page: &Locked| {
                write(page, blocks[index].load(Relaxed));
                machine.lru.add(page).map_err(|error| panic!("{error}"))
            };
            let page = cache.get_or_fill(index, || allocate(machine, &mut disk), read_in);
            let page = page.expect("each thread holds at most one frame");
            page.mark_accessed();
            page.data().fetch_add(1, Relaxed);
            page.mark_dirty();
            expected[index].fetch_add(1, Relaxed);
            drop(page);
            if fastrand::u8(..64) == 0 {
                cache.fsync(.., |_| (), |write| disk.later.send(write).unwrap()).unwrap();
            }
        }
    };
    let finish = |write: Write| {
        let succeeded = store(&blocks, write.page(), write.location());
        write.finish(succeeded);
    };
    thread::scope(|scope| {
        let (later, writes) = mpsc::channel();
        scope.spawn(move || writes.iter().for_each(finish));
        for id in 0..THREADS {
            let disk = Disk { blocks: &blocks, later: later.clone(), batches: id % 2 == 0 };
            scope.spawn(move || work(disk));
        }
    });
    assert_eq!(cache.fsync(.., |_| (), finish), Ok(()));
    assert_eq!(blocks.map(AtomicU64::into_inner), expected.map(AtomicU64::into_inner));
    reclaim(machine, usize::MAX, &mut Hooks::broken());
    assert!(cache.is_empty(), "a page is on no LRU");
}

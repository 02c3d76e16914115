// SPDX-License-Identifier: MIT OR Apache-2.0

//! Chosen interleavings. One thread is held in a flush, a walk or a transfer while others run.

use crate::fixture::{ends, on_each_machine, Gate, Machine, Process, World, AT, P};
use smp_mm::vm::sim::{Disk, Event, Reply, Request};
use smp_mm::vm::{Advice, FaultError, File, Mmap, Protection, Remap};
use std::sync::Arc;
use std::thread::{scope, yield_now};

/// A process that has stored 1 through a shared mapping of a new file.
fn with_dirty_file(world: &World) -> (Process, File<Machine>, Disk) {
    let (mut process, (file, disk)) = (world.process(), world.file(&[0; P]));
    process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
    process.store(AT, 1).unwrap();
    (process, file, disk)
}

#[test]
fn no_cpu_reads_the_old_frame_once_another_can_write_the_copy() {
    on_each_machine(|world| {
        let mut breaker = world.process_with(1);
        let mut child = world.fork(&breaker);
        let (mut reader, mut writer) = (world.enter(&breaker), world.enter(&breaker));
        assert_eq!(reader.load(AT), Ok(1));
        let gate = world.gate(Event::Flush);
        scope(|threads| {
            threads.spawn(|| breaker.store(AT + 1, 2).unwrap());
            let _closed = gate.reached();
            let wrote = threads.spawn(|| writer.store(AT, 3).unwrap());
            if ends(&wrote) {
                assert_eq!(reader.load(AT), Ok(3));
            }
        });
        assert_eq!((reader.load(AT), reader.load(AT + 1), child.load(AT)), (Ok(3), Ok(2), Ok(1)));
    });
}

#[test]
fn a_stalled_swap_in_does_not_bring_back_old_data() {
    // The fault stalls before it has a frame, or while it reads.
    for in_read in [false, true] {
        on_each_machine(|world| {
            let mut slow = world.process_with(1);
            let mut fast = world.enter(&slow);
            slow.page_out(AT, 1);
            let gate = if in_read { Arc::new(Gate::default()) } else { world.gate(Event::Frame) };
            let inner = Arc::clone(&gate);
            world.swap.intercept(move |_| {
                inner.pass();
                Reply::Now
            });
            scope(|threads| {
                let stalled = threads.spawn(|| slow.load(AT));
                let closed = gate.reached();
                let changed = threads.spawn(|| {
                    // Two rounds, so that the first slot is free to be used again.
                    for byte in [2, 3] {
                        fast.store(AT, byte).unwrap();
                        fast.page_out(AT, 1);
                    }
                });
                let least = if ends(&changed) { 3 } else { 1 };
                drop(closed);
                assert!((least..=3).contains(&stalled.join().unwrap().unwrap()));
            });
            assert_eq!((slow.load(AT), fast.load(AT)), (Ok(3), Ok(3)));
        });
    }
}

#[test]
fn each_side_of_a_fork_owns_pages_that_were_in_swap_or_on_their_way() {
    on_each_machine(|world| {
        let mut parent = world.process_with(4);
        parent.page_out(AT, 2);
        let gate = Arc::new(Gate::default());
        let inner = Arc::clone(&gate);
        world.swap.intercept(move |request| match request {
            Request::Write(_) => {
                inner.pass();
                Reply::Later
            }
            _ => Reply::Now,
        });
        let pager = world.enter(&parent);
        scope(|threads| {
            let paging = threads.spawn(|| pager.page_out(AT + 2 * P, 2));
            let closed = gate.reached();
            let stores = threads.spawn(|| {
                let mut child = world.fork(&parent);
                for page in [0, 2] {
                    parent.store(AT + page * P, 2).unwrap();
                    child.store(AT + (page + 1) * P, 3).unwrap();
                }
                child
            });
            ends(&stores);
            drop(closed);
            ends(&stores);
            while world.swap.complete() || !stores.is_finished() || !paging.is_finished() {
                yield_now();
            }
            while world.swap.complete() {}
            world.swap.intercept(|_| Reply::Now);
            let mut child = stores.join().unwrap();
            child.page_out(AT, 4);
            assert_eq!([0, 1, 2, 3].map(|page| child.load(AT + page * P)), [1, 3, 1, 3].map(Ok));
        });
        assert_eq!([0, 1, 2, 3].map(|page| parent.load(AT + page * P)), [2, 1, 2, 1].map(Ok));
    });
}

#[test]
fn a_table_outlives_a_walk_that_is_in_it() {
    on_each_machine(|world| {
        let unmapper = world.process_with(1);
        let mut walker = world.enter(&unmapper);
        let (free, gate) = (world.counts().free_frames, world.gate(Event::Walk));
        scope(|threads| {
            let load = threads.spawn(|| walker.load(AT));
            let closed = gate.reached();
            let unmapped = threads.spawn(|| unmapper.munmap(AT, P).unwrap());
            assert!(!ends(&unmapped));
            drop(closed);
            assert!(matches!(load.join().unwrap(), Ok(1) | Err(FaultError::Unmapped)));
        });
        // The page and three tables.
        assert_eq!(
            (world.counts().free_frames, walker.load(AT)),
            (free + 4, Err(FaultError::Unmapped))
        );
    });
}

#[test]
fn a_page_that_mremap_moves_is_not_freed_while_its_old_address_is_cached() {
    for truncates in [false, true] {
        on_each_machine(|world| {
            let (mut process, file, _) = with_dirty_file(world);
            let (space, gate) = (process.space.clone(), world.gate(Event::Flush));
            scope(|threads| {
                threads.spawn(|| space.mremap(AT, P, P, Remap::Fixed(2 * AT)).unwrap());
                let _closed = gate.reached();
                ends(&threads.spawn(|| {
                    if truncates {
                        file.truncate(0).unwrap()
                    } else {
                        _ = world.vm.reclaim(64)
                    }
                }));
                // The TLB still has it, unless the other thread has flushed too.
                let load = threads.spawn(|| process.load(AT));
                if ends(&load) {
                    assert!(matches!(load.join().unwrap(), Ok(1) | Err(FaultError::Unmapped)));
                }
            });
            assert_eq!(
                process.load(2 * AT),
                if truncates { Err(FaultError::PastEnd) } else { Ok(1) }
            );
        });
    }
}

#[test]
fn a_store_through_an_entry_that_is_being_unmapped_reaches_the_disk() {
    on_each_machine(|world| {
        let (mut process, file, disk) = with_dirty_file(world);
        let (space, gate) = (process.space.clone(), world.gate(Event::Flush));
        let stored = scope(|threads| {
            threads.spawn(|| space.munmap(AT, P).unwrap());
            let closed = gate.reached();
            ends(&threads.spawn(|| file.fsync().unwrap()));
            let store = threads.spawn(|| process.store(AT, 2));
            ends(&store);
            drop(closed);
            store.join().unwrap()
        });
        file.fsync().unwrap();
        assert_eq!(disk.contents(1), [if stored.is_ok() { 2 } else { 1 }]);
    });
}

#[test]
fn a_call_that_finds_an_entry_gone_to_reclaim_still_waits_for_the_flush() {
    type Call = fn(&Process);
    let calls: [(Call, _); 3] = [
        (|process| process.mprotect(AT, P, Protection::READ).unwrap(), Err(FaultError::Denied)),
        (|process| process.munmap(AT, P).unwrap(), Err(FaultError::Unmapped)),
        (|process| process.madvise(AT, P, Advice::DontNeed).unwrap(), Ok(())),
    ];
    for (call, expected) in calls {
        on_each_machine(|world| {
            let mut process = world.process_with(1);
            let gate = world.gate(Event::Flush);
            scope(|threads| {
                threads.spawn(|| (0..4).for_each(|_| _ = world.vm.reclaim(64)));
                let _closed = gate.reached();
                ends(&threads.spawn(|| {
                    call(&process);
                    assert_eq!(process.store(AT + 1, 2), expected);
                    assert!(
                        expected.is_err()
                            || (process.load(AT), process.load(AT + 1)) == (Ok(0), Ok(2))
                    );
                }));
            });
        });
    }
}

#[test]
fn a_store_while_its_entry_is_being_write_protected_is_not_lost() {
    on_each_machine(|world| {
        let (mut process, file, disk) = with_dirty_file(world);
        let gate = world.gate(Event::Flush);
        scope(|threads| {
            threads.spawn(|| file.fsync().unwrap());
            let _closed = gate.reached();
            ends(&threads.spawn(|| process.store(AT, 2).unwrap()));
        });
        process.store(AT + 1, 3).unwrap();
        file.fsync().unwrap();
        assert_eq!(disk.contents(2), [2, 3]);
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Failed allocations and disk errors change nothing, and lose nothing.

use crate::fixture::{on_each_machine, Process, World, AT, P};
use smp_mm::vm::sim::{Event, Options, Reply, Request};
use smp_mm::vm::{Access, Error, FaultError, Mmap, Protection, Remap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Four pages each: private, of which one is in swap; of a file, private and shared; shared memory.
const AREAS: [usize; 4] = [AT - 2 * P, AT + 16 * P, AT + 32 * P, 2 * AT];
const ELSEWHERE: usize = 1 << 40;

/// A process with [`AREAS`], whose last pages are untouched, and its child.
fn family(world: &World) -> [Process; 2] {
    let (mut process, (file, _)) = (world.process(), world.file(&[9; 8 * P]));
    let len = 4 * P;
    let maps = [
        Mmap::anonymous(len),
        Mmap::private(&file, 0, len),
        Mmap::shared(&file, len as u64, len),
        Mmap::shared_anonymous(len),
    ];
    for (map, at) in maps.into_iter().zip(AREAS) {
        process.mmap(map.fixed(at)).unwrap();
        (0..3).for_each(|page| process.store(at + page * P, 1 + page as u8).unwrap());
    }
    process.page_out(AREAS[0] + P, 1);
    [world.fork(&process), process]
}

/// Lets `call` have no allocation, then one, and so on until it succeeds.
fn fail_each_allocation(call: impl Fn(&Process) -> Result<(), i32>) {
    for allowed in 0.. {
        let world = World::new(Options::new(64), 64);
        let mut family = family(&world);
        let (maps, made) = (format!("{:?}", family[1].space), AtomicUsize::new(0));
        world.vm.machine().intercept(move |event| {
            !matches!(event, Event::Frame | Event::Heap) || made.fetch_add(1, Relaxed) < allowed
        });
        let Err(errno) = call(&family[1]) else {
            return assert!(allowed > 0, "the call allocates nothing");
        };
        assert_eq!(
            (errno, format!("{:?}", family[1].space)),
            (libc::ENOMEM, maps),
            "after {allowed}"
        );

        world.vm.machine().intercept(|_| true);
        for process in &mut family {
            for (at, last) in AREAS.into_iter().zip([0, 9, 9, 0]) {
                assert_eq!(
                    [0, 1, 2, 3].map(|page| process.load(at + page * P)),
                    [1, 2, 3, last].map(Ok),
                    "after {allowed}"
                );
                process.store(at + 1, 1).unwrap();
            }
            assert_eq!(process.load(ELSEWHERE), Err(FaultError::Unmapped));
        }
        world.vm.machine().intercept(|event| {
            assert!(!matches!(event, Event::Frame | Event::Heap), "dropping a space allocates");
            true
        });
    }
}

fn errno<T>(result: Result<T, Error>) -> Result<(), i32> {
    result.map(drop).map_err(|error| error.errno())
}

#[test]
fn fork_survives_the_failure_of_each_allocation() {
    fail_each_allocation(|process| errno(process.fork()));
}

#[test]
fn mremap_survives_the_failure_of_each_allocation() {
    for at in AREAS {
        fail_each_allocation(|process| {
            errno(process.mremap(at + P, 2 * P, 3 * P, Remap::Fixed(ELSEWHERE)))
        });
    }
    fail_each_allocation(|process| {
        errno(process.mremap(AREAS[0], 3 * P, 2 * P, Remap::Fixed(AREAS[1] + P)))
    });
}

#[test]
fn mprotect_munmap_and_mmap_survive_the_failure_of_each_allocation() {
    for at in AREAS {
        fail_each_allocation(|process| errno(process.mprotect(at + P, 2 * P, Protection::NONE)));
        fail_each_allocation(|process| errno(process.munmap(at + P, 2 * P)));
        fail_each_allocation(|process| {
            errno(process.mmap(Mmap::shared_anonymous(P).fixed(at + P)))
        });
    }
}

#[test]
fn a_fault_survives_the_failure_of_each_allocation() {
    let [private, file, _, shared] = AREAS;
    for at in [private, private + P, private + 3 * P, file, file + 3 * P, shared + 3 * P] {
        fail_each_allocation(|process| {
            process.fault(at, Access::Write).map_err(|error| {
                if error == FaultError::OutOfMemory {
                    libc::ENOMEM
                } else {
                    0
                }
            })
        });
    }
}

#[test]
fn a_failed_read_is_an_error_for_that_access_alone() {
    on_each_machine(|world| {
        let (mut process, (file, disk)) = (world.process_with(1), world.file(&[9; P]));
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT + P)).unwrap();
        process.page_out(AT, 1);
        for (disk, at, byte) in [(&world.swap, AT, 1), (&disk, AT + P, 9)] {
            disk.intercept(|_| Reply::Fail);
            assert_eq!(process.load(at), Err(FaultError::Io));
            disk.intercept(|_| Reply::Now);
            assert_eq!(process.load(at), Ok(byte));
        }
    });
}

#[test]
fn a_failed_write_loses_no_dirty_data() {
    on_each_machine(|world| {
        let (mut process, (file, disk)) = (world.process_with(1), world.file(&[9; P]));
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT + P)).unwrap();
        process.store(AT + P, 2).unwrap();
        [&world.swap, &disk].iter().for_each(|disk| disk.intercept(|_| Reply::Fail));
        assert_eq!(file.fsync(), Err(Error::Io));
        process.page_out(AT, 2);
        world.vm.reclaim(64);
        assert_eq!((process.load(AT), process.load(AT + P)), (Ok(1), Ok(2)));
        disk.intercept(|_| Reply::Now);
        // One may still report what failed in reclaim.
        file.fsync().or_else(|_| file.fsync()).unwrap();
        assert_eq!(disk.contents(1), [2]);
    });
}

#[test]
fn a_full_disk_refuses_the_first_shared_store() {
    on_each_machine(|world| {
        let (mut process, (file, disk)) = (world.process(), world.file(&[9; P]));
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
        disk.intercept(
            |request| if request == Request::Reserve(0) { Reply::Fail } else { Reply::Now },
        );
        assert_eq!(process.store(AT, 1).map_err(|error| error.signal()), Err(libc::SIGBUS));
        assert_eq!((file.write(0, &[1]), process.load(AT)), (Err(Error::DiskFull), Ok(9)));
    });
}

#[test]
fn a_fault_is_out_of_memory_only_once_memory_and_swap_are_full() {
    let world = World::new(Options::new(64), 100);
    let mut process = world.process();
    process.mmap(Mmap::anonymous(200 * P).fixed(AT)).unwrap();
    let stored =
        (0..200).take_while(|&page| process.store(AT + page * P, page as u8).is_ok()).count();
    assert_eq!(process.store(AT + stored * P, 1), Err(FaultError::OutOfMemory));
    // All but the zero page and four tables.
    assert_eq!(stored, 64 - 5 + 100);
    process.munmap(AT + 100 * P, 100 * P).unwrap();
    (0..100).for_each(|page| assert_eq!(process.load(AT + page * P), Ok(page as u8)));
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Sequences of calls that other kernels have got wrong. Each result is Linux's.

use crate::fixture::{on_each_machine, AT, P};
use libc::{EACCES, EINVAL, ENOMEM};
use smp_mm::vm::{Advice, Error, FaultError, Mmap, Protection, Remap};

fn errno<T>(result: Result<T, Error>) -> Option<i32> {
    result.err().map(|error| error.errno())
}

#[test]
fn a_read_only_page_that_the_child_makes_writable_is_still_copied() {
    on_each_machine(|world| {
        let mut parent = world.process_with(1);
        parent.mprotect(AT, P, Protection::READ).unwrap();
        let mut child = world.fork(&parent);
        child.mprotect(AT, P, Protection::READ | Protection::WRITE).unwrap();
        child.store(AT, 2).unwrap();
        assert_eq!((parent.load(AT), child.load(AT)), (Ok(1), Ok(2)));
    });
}

#[test]
fn untouched_shared_memory_stays_shared_across_a_fork() {
    on_each_machine(|world| {
        let mut parent = world.process();
        parent.mmap(Mmap::shared_anonymous(P).fixed(AT)).unwrap();
        world.fork(&parent).store(AT, 2).unwrap();
        assert_eq!(parent.load(AT), Ok(2));
    });
}

#[test]
fn a_page_with_no_access_keeps_its_contents_until_it_is_unmapped() {
    on_each_machine(|world| {
        let mut process = world.process_with(2);
        process.store(AT, 7).unwrap();
        process.mprotect(AT, P, Protection::NONE).unwrap();
        assert_eq!(process.load(AT), Err(FaultError::Denied));
        process.mprotect(AT, P, Protection::READ | Protection::WRITE).unwrap();
        assert_eq!(process.load(AT), Ok(7));

        process.mprotect(AT, P, Protection::NONE).unwrap();
        let free = world.counts().free_frames;
        process.munmap(AT, P).unwrap();
        assert_eq!(world.counts().free_frames, free + 1);
    });
}

#[test]
fn a_store_to_a_write_only_mapping_completes() {
    on_each_machine(|world| {
        let mut process = world.process();
        process.mmap(Mmap::anonymous(P).protection(Protection::WRITE).fixed(AT)).unwrap();
        assert_eq!((process.store(AT, 3), process.load(AT)), (Ok(()), Ok(3)));
    });
}

#[test]
fn past_a_files_end_are_zeros_and_then_a_bus_error() {
    on_each_machine(|world| {
        for shared in [false, true] {
            let (mut process, (file, _)) = (world.process(), world.file(&[9; 100]));
            let map = if shared { Mmap::shared } else { Mmap::private };
            process.mmap(map(&file, 0, 2 * P).fixed(AT)).unwrap();
            assert_eq!([99, 100, P - 1].map(|at| process.load(AT + at)), [Ok(9), Ok(0), Ok(0)]);
            assert_eq!(process.load(AT + P).map_err(|error| error.signal()), Err(libc::SIGBUS));
        }
    });
}

#[test]
fn what_truncation_cut_from_a_mapped_page_comes_back_as_zeros() {
    on_each_machine(|world| {
        let (mut process, (file, disk)) = (world.process(), world.file(&[9; P]));
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
        assert_eq!(process.load(AT + 3), Ok(9));
        file.truncate(3).unwrap();
        file.truncate(P as u64).unwrap();
        let (mut page, mut expected) = ([1; P], [0; P]);
        expected[..3].fill(9);
        process.cpu.load(AT, &mut page).unwrap();
        file.fsync().unwrap();
        assert!(page == expected && disk.contents(P) == expected);
    });
}

#[test]
fn truncation_takes_private_copies_too() {
    on_each_machine(|world| {
        for swapped in [false, true] {
            let (mut process, (file, _)) = (world.process(), world.file(&[9; 2 * P]));
            process.mmap(Mmap::private(&file, 0, 2 * P).fixed(AT)).unwrap();
            process.store(AT + P, 1).unwrap();
            if swapped {
                process.page_out(AT + P, 1);
            }
            file.truncate(P as u64).unwrap();
            assert_eq!(process.load(AT + P), Err(FaultError::PastEnd));
        }
    });
}

#[test]
fn a_file_can_be_written_from_and_read_into_its_own_untouched_page() {
    on_each_machine(|world| {
        let bytes: Vec<u8> = (0..P).map(|at| at as u8).collect();
        for writes in [false, true] {
            let (mut process, (file, _)) = (world.process(), world.file(&bytes));
            process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
            let done = if writes {
                process.write_file(&file, 100, AT + 5, 10)
            } else {
                process.read_file(&file, 5, AT + 100, 10)
            };
            assert_eq!(
                (done, process.load(AT + 100), process.load(AT + 110)),
                (Ok(10), Ok(5), Ok(110))
            );
        }
    });
}

#[test]
fn only_a_private_mapping_of_a_read_only_file_can_become_writable() {
    on_each_machine(|world| {
        let (mut process, file) = (world.process(), world.file(&[9; P]).0.read_only());
        process.mmap(Mmap::shared(&file, 0, P).protection(Protection::READ).fixed(AT)).unwrap();
        process
            .mmap(Mmap::private(&file, 0, P).protection(Protection::READ).fixed(AT + P))
            .unwrap();
        let writable = Protection::READ | Protection::WRITE;
        assert_eq!(errno(process.mprotect(AT, P, writable)), Some(EACCES));
        process.mprotect(AT + P, P, writable).unwrap();
        assert_eq!(
            (process.store(AT, 1), process.store(AT + P, 1)),
            (Err(FaultError::Denied), Ok(()))
        );
        assert_eq!(process.load(AT), Ok(9));
    });
}

#[test]
fn a_length_that_wraps_gets_linuxs_errors() {
    on_each_machine(|world| {
        let (mut process, len) = (world.process_with(1), P.wrapping_neg());
        assert_eq!(errno(process.mmap(Mmap::anonymous(len))), Some(ENOMEM));
        assert_eq!(errno(process.mmap(Mmap::anonymous(len).fixed(AT))), Some(ENOMEM));
        assert_eq!(errno(process.mprotect(AT, len, Protection::NONE)), Some(ENOMEM));
        assert_eq!(errno(process.munmap(AT, len)), Some(EINVAL));
        assert_eq!(errno(process.madvise(AT, len, Advice::DontNeed)), Some(EINVAL));
        assert_eq!(process.load(AT), Ok(1));
    });
}

#[test]
fn growing_the_first_of_two_merged_mappings_spares_the_second() {
    on_each_machine(|world| {
        let mut process = world.process_with(1);
        process.mmap(Mmap::anonymous(P).fixed(AT + P)).unwrap();
        process.store(AT + P, 2).unwrap();
        let mut regions = 0;
        process.maps(|_| regions += 1);
        assert_eq!(regions, 1);

        assert_eq!(errno(process.mremap(AT, P, 2 * P, Remap::InPlace)), Some(ENOMEM));
        let moved = process.mremap(AT, P, 2 * P, Remap::MayMove).unwrap();
        assert_eq!(
            [moved, moved + P, AT + P, AT].map(|at| process.load(at)),
            [Ok(1), Ok(0), Ok(2), Err(FaultError::Unmapped)]
        );
    });
}

#[test]
fn mappings_are_placed_below_the_end_that_the_kernel_sets_while_they_fit_there() {
    on_each_machine(|world| {
        let parent = world.process();
        let top = parent.mmap(Mmap::anonymous(P)).unwrap();
        parent.set_mmap_end(AT + 1);
        let child = world.fork(&parent);
        assert_eq!(child.mmap(Mmap::anonymous(P)), Ok(AT - P));
        assert_eq!(child.mmap(Mmap::anonymous(P).hint(AT + P)), Ok(AT + P));
        assert_eq!(child.mmap(Mmap::anonymous(AT)), Ok(top - AT));
    });
}

#[test]
fn a_stack_stops_a_guard_gap_above_the_mapping_below() {
    on_each_machine(|world| {
        let (mut process, end) = (world.process_with(1), AT + P);
        process.mmap(Mmap::anonymous(P).grows_down().fixed(end + 512 * P)).unwrap();
        let refused = (0..=512).rev().find(|page| process.store(end + page * P, 1).is_err());
        assert_eq!((refused, process.load(end + 255 * P)), (Some(255), Err(FaultError::Unmapped)));
    });
}

#[test]
fn a_mapping_may_grow_into_the_gap_below_a_stack() {
    on_each_machine(|world| {
        let process = world.process_with(1);
        process.mmap(Mmap::anonymous(P).grows_down().fixed(AT + 300 * P)).unwrap();
        assert_eq!(process.mremap(AT, P, 300 * P, Remap::InPlace), Ok(AT));
    });
}

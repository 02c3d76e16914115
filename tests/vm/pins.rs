// SPDX-License-Identifier: MIT OR Apache-2.0

//! A pinned page stays the program's own.

use crate::fixture::{on_each_machine, AT, P};
use smp_mm::vm::{Access, Error, Mmap, Protection};

#[test]
fn a_pinned_page_stays_with_the_parent_across_a_fork() {
    on_each_machine(|world| {
        let mut parent = world.process_with(1);
        let pinned = parent.pin(AT, Access::Write).unwrap();
        let mut child = world.fork(&parent);
        parent.store(AT + 1, 2).unwrap();
        pinned.copy_in(2, &[3]);
        assert_eq!([0, 1, 2].map(|at| parent.load(AT + at)), [Ok(1), Ok(2), Ok(3)]);
        assert_eq!([0, 1, 2].map(|at| child.load(AT + at)), [Ok(1), Ok(0), Ok(0)]);
    });
}

#[test]
fn a_pinned_page_stays_through_write_protection() {
    on_each_machine(|world| {
        let mut process = world.process_with(1);
        let pinned = process.pin(AT, Access::Write).unwrap();
        process.mprotect(AT, P, Protection::READ).unwrap();
        process.mprotect(AT, P, Protection::READ | Protection::WRITE).unwrap();
        process.store(AT + 1, 2).unwrap();
        pinned.copy_in(2, &[3]);
        assert_eq!([1, 2].map(|at| process.load(AT + at)), [Ok(2), Ok(3)]);
    });
}

#[test]
fn a_pinned_page_is_neither_moved_nor_lost_to_swap() {
    on_each_machine(|world| {
        let mut process = world.process_with(1);
        let pinned = process.pin(AT, Access::Write).unwrap();
        assert_eq!(world.vm.migrate(pinned.frame()), Err(Error::Busy));
        process.page_out(AT, 1);
        pinned.copy_in(0, &[3]);
        drop(pinned);
        process.page_out(AT, 1);
        assert_eq!((process.counts().swapped, process.load(AT)), (1, Ok(3)));
    });
}

#[test]
fn what_a_device_writes_after_write_back_still_reaches_the_disk() {
    on_each_machine(|world| {
        let (process, (file, disk)) = (world.process(), world.file(&[9; P]));
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
        let pinned = process.pin(AT, Access::Write).unwrap();
        file.fsync().unwrap();
        pinned.copy_in(0, &[3]);
        drop(pinned);
        file.fsync().unwrap();
        assert_eq!(disk.contents(2), [3, 9]);
    });
}

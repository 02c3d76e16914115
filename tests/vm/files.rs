// SPDX-License-Identifier: MIT OR Apache-2.0

//! Files: reading ahead, writing back, and what a disk is told.

use crate::fixture::{count_reads, ends, on_each_machine, Machine, World, AT, P};
use smp_mm::vm::sim::{Disk, Options, Reply, Request};
use smp_mm::vm::{Access, Advice, Backing, Error, FaultError, Io, Mmap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::scope;

#[test]
fn a_sequential_miss_reads_ahead_and_a_random_one_does_not() {
    let world = World::new(Options::new(512), 16);
    let (file, disk) = world.file(&[1; 100 * P]);
    let reads = count_reads(&disk);
    let read = |page: usize| {
        assert_eq!(file.read((page * P) as u64, &mut [0]), Ok(1));
        reads.swap(0, Relaxed)
    };
    assert_eq!([0, 15, 16, 60, 61, 97, 98].map(read), [16, 0, 16, 1, 16, 1, 2]);
}

#[test]
fn a_read_fault_maps_the_cached_pages_of_its_window_and_a_write_fault_one_page() {
    let world = World::new(Options::new(1024), 16);
    let ((file, disk), mut process) = (world.file(&[1; 64 * P]), world.process());
    process.mmap(Mmap::private(&file, 0, 64 * P).fixed(AT)).unwrap();
    process.madvise(AT, 64 * P, Advice::WillNeed).unwrap();
    let reads = count_reads(&disk);
    process.load(AT + 20 * P).unwrap();
    process.store(AT + 40 * P, 2).unwrap();
    let mapped = (0..64).filter(|page| process.frame(AT + page * P).is_some());
    assert!(mapped.eq((16..32).chain([40])));
    assert_eq!(reads.load(Relaxed), 0);
}

#[test]
fn a_fault_sleeps_until_its_read_completes_unless_it_is_aborted() {
    on_each_machine(|world| {
        let ((file, disk), mut process) = (world.file(&[5; P]), world.process());
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
        disk.intercept(|_| Reply::Later);
        assert_eq!(process.fault_abortable(AT, Access::Read, &|| true), Err(FaultError::Aborted));
        scope(|threads| {
            let load = threads.spawn(|| process.load(AT));
            assert!(!ends(&load));
            assert!(disk.complete() && !disk.complete(), "the read was started once");
            assert_eq!(load.join().unwrap(), Ok(5));
        });
    });
}

#[test]
fn write_back_cleans_every_file_and_a_later_store_dirties_it_again() {
    on_each_machine(|world| {
        let ([(mapped, first), (written, second)], mut process) =
            ([0; 2].map(|_| world.file(&[0; P])), world.process());
        process.mmap(Mmap::shared(&mapped, 0, P).fixed(AT)).unwrap();
        for byte in 1..3 {
            process.store(AT, byte).unwrap();
            written.write(0, &[byte]).unwrap();
            assert_eq!((process.counts().dirty, first.contents(1)), (1, vec![byte - 1]));
            world.vm.write_back().unwrap();
            assert_eq!([first.contents(1), second.contents(1)], [[byte]; 2]);
            assert_eq!(process.counts().dirty, 0);
        }
    });
}

#[test]
fn a_mapping_keeps_its_file_and_its_end_writes_the_dirty_pages() {
    on_each_machine(|world| {
        let ((file, disk), mut process) = (world.file(&[0; P]), world.process());
        process.mmap(Mmap::shared(&file, 0, P).fixed(AT)).unwrap();
        drop(file);
        process.store(AT, 3).unwrap();
        drop(process);
        assert_eq!(disk.contents(1), [3]);
    });
}

/// A disk whose file system can be locked, that is one megabyte long, and that lists what is lost.
#[derive(Clone, Default)]
struct Strict {
    disk: Disk,
    locked: Arc<AtomicBool>,
    lost: Arc<Mutex<Vec<u64>>>,
}

impl Backing<Machine> for Strict {
    fn read(&self, io: Io<Machine>) {
        self.disk.read(io);
    }

    fn write(&self, io: Io<Machine>) {
        assert!(!self.locked.load(Relaxed), "this would deadlock");
        self.disk.write(io);
    }

    fn may_write(&self) -> bool {
        !self.locked.load(Relaxed)
    }

    fn prepare_resize(&self, len: u64) -> Result<(), Error> {
        (len <= 1 << 20).then_some(()).ok_or(Error::TooBig)
    }

    fn lost(&self, offset: u64) {
        self.lost.lock().unwrap().push(offset);
    }
}

#[test]
fn a_file_that_is_dropped_names_each_page_that_it_could_not_write() {
    on_each_machine(|world| {
        let (strict, bad) = (Strict::default(), P as u64);
        let file = world.vm.new_file(strict.clone(), 0).unwrap();
        file.write(0, &[1; 3 * P]).unwrap();
        strict
            .disk
            .intercept(move |it| if it == Request::Write(bad) { Reply::Fail } else { Reply::Now });
        drop(file);
        assert_eq!(*strict.lost.lock().unwrap(), [bad]);
        assert_eq!(strict.disk.contents(3 * P), [[1; P], [0; P], [1; P]].concat());
    });
}

#[test]
fn reclaim_leaves_a_dirty_page_while_its_disk_declines() {
    on_each_machine(|world| {
        let strict = Strict::default();
        let file = world.vm.new_file(strict.clone(), 0).unwrap();
        file.write(0, &[1; 4 * P]).unwrap();
        strict.locked.store(true, Relaxed);
        assert_eq!(world.vm.reclaim(4), 0);
        strict.locked.store(false, Relaxed);
        assert_eq!((0..3).map(|_| world.vm.reclaim(4)).sum::<usize>(), 4);
        assert_eq!(strict.disk.contents(4 * P), [1; 4 * P]);
    });
}

#[test]
fn a_length_that_the_disk_refuses_changes_nothing() {
    on_each_machine(|world| {
        let file = world.vm.new_file(Strict::default(), 10).unwrap();
        assert_eq!(file.write(1 << 20, &[1]), Err(Error::TooBig));
        assert_eq!(file.truncate(1 << 21), Err(Error::TooBig));
        assert_eq!(file.read_only().write(0, &[1]), Err(Error::BadFile));
        assert_eq!(file.read_only().truncate(0), Err(Error::Invalid));
        assert_eq!(file.len(), 10);
    });
}

#[test]
fn a_file_in_memory_may_be_larger_than_memory() {
    on_each_machine(|world| {
        let file = world.vm.new_memory_file(0).unwrap();
        let bytes: Vec<_> = (0..300 * P + 7).map(|at| (at / 1000) as u8).collect();
        assert_eq!(file.write(0, &bytes), Ok(bytes.len()));
        let mut found = vec![0; 301 * P];
        assert_eq!(file.read(0, &mut found), Ok(bytes.len()));
        assert!(found.starts_with(&bytes));
    });
}

/// An instruction and its operand are such a pair: unless both stay, the program never gets on.
#[test]
fn reading_ahead_into_memory_full_of_private_pages_leaves_two_pages_in_use_alone() {
    for frames in [64, 128, 256, 512] {
        let world = World::new(Options::new(frames), 4096);
        let ((file, disk), pages) = (world.file(&[1; 64 * P]), 2 * frames);
        let mut process = world.process_with(pages);
        let text = process.mmap(Mmap::private(&file, 0, 64 * P)).unwrap();
        let (reads, mut rng) = (count_reads(&disk), fastrand::Rng::with_seed(1));
        for round in 0..100 {
            for page in (rng.usize(..pages)..pages).take(rng.usize(..frames)) {
                process.store(AT + page * P, 2).unwrap();
            }
            let pair = [0, rng.usize(1..64)].map(|page| text + page * P);
            let settles = (0..20).any(|_| {
                let before = reads.load(Relaxed);
                assert_eq!(pair.map(|address| process.load(address)), [Ok(1); 2]);
                reads.load(Relaxed) == before
            });
            assert!(settles, "round {round} with {frames} frames");
        }
    }
}

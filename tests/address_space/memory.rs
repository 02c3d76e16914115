// SPDX-License-Identifier: MIT OR Apache-2.0

//! How much memory a space takes, and what it does when there is none.

use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use smp_mm::address_space::Error;

use crate::fixture::{brk, protect, spaced, unmap, Fixture, Space, PAGE};
use crate::support::set_cpu;

#[test]
fn a_process_with_five_vmas_takes_under_1280_bytes_on_any_number_of_cpus() {
    let space = Fixture::new(spaced(5, 4));
    [2, 1].into_iter().for_each(|prot| protect(&mut space.write(), 1..2, prot).unwrap());
    for cpu in 0..64 {
        set_cpu(cpu);
        assert_eq!(space.fault(cpu % 5 * 5 * PAGE).unwrap().prot, 1);
    }
    let parent = space.heap.bytes();
    let _child = space.write().fork(|_, it| Ok(Some(it.clone()))).unwrap();
    let totals = [parent, space.heap.bytes() - parent].map(|heap| heap + size_of::<Space>());
    println!("{totals:?} bytes");
    assert!(totals.iter().all(|&bytes| bytes < 1280), "{totals:?} bytes");
}

#[test]
fn memory_follows_the_number_of_vmas_up_and_down() {
    let ascending: Vec<_> = spaced(65_530, 1).collect();
    let (descending, mut shuffled) = (ascending.iter().rev().cloned().collect(), ascending.clone());
    Rng::with_seed(1).shuffle(&mut shuffled);
    for vmas in [ascending, descending, shuffled] {
        let space = Fixture::new(vmas.clone());
        let takes_under = |most: usize| {
            let (bytes, vmas) = (space.heap.bytes(), space.read().len());
            println!("{:.1} bytes for each of {vmas}", bytes as f64 / vmas as f64);
            assert!(bytes < most * vmas, "{bytes} bytes for {vmas} VMAs");
        };
        takes_under(100);
        assert_eq!(space.map(&mut space.write(), 1..2, 2), Err(Error::TooManyVmas));
        for (kept, most) in [(4, 100), (200, 128)] {
            for (pages, _) in vmas.iter().filter(|(pages, _)| pages.start % kept != 0) {
                unmap(&mut space.write(), pages.clone()).unwrap();
            }
            takes_under(most);
        }
    }
}

#[test]
fn unmapping_whole_vmas_and_extending_a_neighbour_need_no_memory() {
    let space = Fixture::new(spaced(1000, 1));
    let calls = space.heap.calls();
    brk(&space, &mut space.write(), 1999, 0, 1).unwrap();
    assert_eq!(unmap(&mut space.write(), 0..2000).unwrap().len(), 1000);
    assert_eq!(space.heap.calls(), calls);
}

#[test]
fn at_the_heaps_limit_a_mapping_gets_the_memory_of_those_that_are_gone() {
    // The dead VMAs are too few for a batch. They are the domain's, or still the writer's.
    for (unlocks, waits) in [(true, true), (true, false), (false, true), (false, false)] {
        let space = Fixture::new(spaced(200, 1));
        let lock = || if waits { space.write() } else { space.try_write().unwrap() };
        space.heap.limit_to(space.heap.bytes());
        let mut writer = lock();
        assert_eq!(unmap(&mut writer, 360..400).unwrap().len(), 20);
        if unlocks {
            drop(writer);
            writer = lock();
        }
        for (pages, prot) in spaced(195, 1).skip(180) {
            space.map(&mut writer, pages, prot).unwrap();
        }
    }
}

#[test]
fn nothing_that_a_try_write_guard_does_waits_for_a_reader() {
    let space = &Fixture::new(spaced(5000, 1));
    let ((entered, inside), (leave, stay)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(move |scope| {
        let _leave = leave;
        scope.spawn(move || {
            let _section = space.rcu.read();
            entered.send(()).unwrap();
            stay.recv().unwrap_err();
        });
        inside.recv().unwrap();
        let mut writer = space.try_write().unwrap();
        assert_eq!(unmap(&mut writer, 0..9000).unwrap().len(), 4500);
        space.heap.fail_after(100);
        assert_eq!(writer.fork(|_, it| Ok(Some(it.clone()))).err(), Some(Error::NoMemory));
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! How much memory a space takes, and what it does when there is none.

use std::sync::mpsc;
use std::thread;

use smp_mm::address_space::Error;

use crate::fixture::{brk, spaced, unmap, Fixture};

#[test]
fn memory_follows_the_number_of_vmas_up_and_down() {
    for descending in [false, true] {
        let mut vmas: Vec<_> = spaced(65_530, 1).collect();
        vmas.sort_by_key(|(pages, _)| if descending { !pages.start } else { pages.start });
        let space = Fixture::new(vmas.clone());
        assert!(space.heap.bytes() < 120 * vmas.len(), "{} bytes", space.heap.bytes());
        assert_eq!(space.map(&mut space.write(), 1..2, 2), Err(Error::TooManyVmas));

        for (pages, _) in vmas.into_iter().filter(|(pages, _)| pages.start % 200 != 0) {
            assert_eq!(unmap(&mut space.write(), pages).unwrap().len(), 1);
        }
        assert!(space.heap.bytes() < 256 * space.read().len(), "{} bytes", space.heap.bytes());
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

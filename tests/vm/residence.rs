// SPDX-License-Identifier: MIT OR Apache-2.0

//! Which frame a page is in: locking, sharing and migration.

use crate::fixture::{count_reads, on_each_machine, Process, World, AT, P};
use smp_mm::vm::sim::Options;
use smp_mm::vm::{Access, Error, Mmap, Protection, Remap};
use std::sync::atomic::Ordering::Relaxed;

/// Reclaims all that can be.
fn squeeze(world: &World) {
    (0..8).for_each(|_| _ = world.vm.reclaim(64));
}

/// A page of each kind from [`AT`] on, each of which holds 1.
fn each_kind(world: &World) -> (Process, [usize; 4]) {
    let (mut process, (file, _)) = (world.process(), world.file(&[0; 2 * P]));
    let maps = [
        Mmap::anonymous(P),
        Mmap::shared_anonymous(P),
        Mmap::private(&file, 0, P),
        Mmap::shared(&file, P as u64, P),
    ];
    let places = [0, 1, 2, 3].map(|page| AT + page * P);
    for (map, at) in maps.into_iter().zip(places) {
        process.mmap(map.fixed(at)).unwrap();
        process.store(at, 1).unwrap();
    }
    (process, places)
}

#[test]
fn locked_pages_stay_through_pressure_and_migration_until_they_are_unlocked() {
    on_each_machine(|world| {
        let (mut process, places) = each_kind(world);
        squeeze(world);
        assert_eq!(process.counts().resident, 0);
        process.mlock(AT, 4 * P).unwrap();
        for at in places {
            world.vm.migrate(process.frame(at).unwrap()).unwrap();
        }
        squeeze(world);
        assert_eq!(process.counts().resident, 4);
        process.munlock(AT, 4 * P).unwrap();
        squeeze(world);
        assert_eq!(process.counts().resident, 0);
        assert_eq!(places.map(|at| process.load(at)), [Ok(1); 4]);
    });
}

#[test]
fn a_page_stays_until_the_last_process_that_locked_it_has_gone() {
    on_each_machine(|world| {
        let (mut parent, [_, shared, _, file]) = each_kind(world);
        let children = [(); 2].map(|()| world.fork(&parent));
        for at in [shared, file] {
            children.iter().for_each(|child| child.mlock(at, P).unwrap());
            parent.load(at).unwrap();
        }
        let is_resident = |at| {
            let mut resident = false;
            squeeze(world);
            parent.mincore(at, P, |page| resident = page).unwrap();
            resident
        };
        for child in children {
            assert_eq!([shared, file].map(is_resident), [true; 2]);
            drop(child);
        }
        assert_eq!([shared, file].map(is_resident), [false; 2]);
    });
}

#[test]
fn migration_moves_a_page_of_each_kind_under_every_process_that_maps_it() {
    on_each_machine(|world| {
        let (mut parent, places) = each_kind(world);
        let mut child = world.fork(&parent);
        for (at, is_shared) in places.into_iter().zip([false, true, false, true]) {
            child.load(at).unwrap();
            let (old, free) = (parent.frame(at).unwrap(), world.counts().free_frames);
            let new = world.vm.migrate(old).unwrap();
            assert_eq!([parent.load(at), child.load(at)], [Ok(1); 2]);
            assert_eq!([parent.frame(at), child.frame(at)], [Some(new); 2]);
            assert_eq!(world.vm.migrate(old), Err(Error::Invalid));
            assert_eq!(world.counts().free_frames, free);
            child.store(at, 2).unwrap();
            assert_eq!(parent.load(at), Ok(1 + u8::from(is_shared)));
        }
    });
}

#[test]
fn reading_untouched_memory_takes_no_frame() {
    on_each_machine(|world| {
        let mut process = world.process();
        process.mmap(Mmap::anonymous(500 * P).fixed(AT)).unwrap();
        assert!((0..500).all(|page| process.load(AT + page * P) == Ok(0)));
        assert_eq!((process.frame(AT), process.counts().resident), (process.frame(AT + P), 0));
        process.store(AT, 1).unwrap();
        assert_eq!([process.load(AT), process.load(AT + P)], [Ok(1), Ok(0)]);
    });
}

#[test]
fn the_last_user_of_a_forked_page_writes_it_in_place() {
    on_each_machine(|world| {
        let mut parent = world.process_with(2);
        let (frames, child) = ([AT, AT + P].map(|at| parent.frame(at)), parent.fork().unwrap());
        parent.store(AT, 2).unwrap();
        drop(child);
        parent.store(AT + P, 2).unwrap();
        assert!(parent.frame(AT) != frames[0] && parent.frame(AT + P) == frames[1]);
    });
}

#[test]
fn a_remap_of_no_bytes_is_a_second_view_of_shared_memory() {
    on_each_machine(|world| {
        let (mut process, [private, shared, ..]) = each_kind(world);
        assert_eq!(process.mremap(private, 0, P, Remap::MayMove), Err(Error::Invalid));
        assert_eq!(process.mremap(shared, 0, P, Remap::Fixed(shared)), Err(Error::BadAddress));
        let second = process.mremap(shared, 0, P, Remap::MayMove).unwrap();
        process.store(second, 2).unwrap();
        squeeze(world);
        assert_eq!([process.load(shared), process.load(second)], [Ok(2); 2]);
    });
}

#[test]
fn mprotect_copies_a_locked_page_only_if_it_becomes_writable() {
    on_each_machine(|world| {
        let (mut process, (file, _)) = (world.process(), world.file(&[0; 2 * P]));
        process.mmap(Mmap::private(&file, 0, 2 * P).fixed(AT)).unwrap();
        process.mprotect(AT, P, Protection::READ).unwrap();
        process.mlock(AT, 2 * P).unwrap();
        [0, 2 * P as u64].into_iter().for_each(|len| file.truncate(len).unwrap());
        process.mprotect(AT, 2 * P, Protection::WRITE).unwrap();
        file.write(0, &[1; 2 * P]).unwrap();
        assert_eq!([process.load(AT), process.load(AT + P)], [Ok(0), Ok(1)]);
    });
}

#[test]
fn idle_pages_that_once_had_nowhere_to_go_still_leave_before_pages_in_use() {
    type Obstacle = fn(&World, &Process);
    let obstacles: [Obstacle; 3] = [
        |world, _| _ = world.vm.try_allocate(4, || None::<()>),
        |world, idle| {
            let _pins = Vec::from_iter((0..200).map(|it| idle.pin(AT + it * P, Access::Read)));
            squeeze(world);
        },
        |world, idle| {
            idle.mlock(AT, 200 * P).unwrap();
            let swap_filler = world.process_with(280);
            swap_filler.page_out(AT, 280);
            idle.munlock(AT, 200 * P).unwrap();
            squeeze(world);
        },
    ];
    for (number, obstacle) in obstacles.into_iter().enumerate() {
        let world = World::new(Options::new(256), 256);
        let (idle, (file, disk)) = (world.process_with(200), world.file(&[1; 100 * P]));
        obstacle(&world, &idle);
        let read = || assert_eq!(file.read(0, &mut vec![0; 100 * P]), Ok(100 * P));
        (0..10).for_each(|_| read());
        let reads = count_reads(&disk);
        read();
        assert_eq!(reads.load(Relaxed), 0, "obstacle {number}");
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What work may cost, in bytes, frames, views visited and flushes.

use crate::fixture::{count_reads, Machine, Process, World, AT, P};
use smp_mm::lru::History;
use smp_mm::vm::sim::{Event, Options};
use smp_mm::vm::{Advice, Mmap, Protection, Remap, Vm};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Arc;

/// The bytes that one leaf table covers.
const LEAF: usize = 512 * P;

/// What some work has used.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Cost {
    allocations: usize,
    views: usize,
    flushes: usize,
    cpus_flushed: usize,
}

fn cost(world: &World, work: impl FnOnce()) -> Cost {
    let (before, views) = (world.counts(), world.vm.usage().views_visited);
    let allocations = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&allocations);
    world.vm.machine().intercept(move |event| {
        counter.fetch_add(usize::from(matches!(event, Event::Frame | Event::Heap)), Relaxed);
        true
    });
    work();
    let after = world.counts();
    Cost {
        allocations: allocations.load(Relaxed),
        views: world.vm.usage().views_visited - views,
        flushes: after.flushes - before.flushes,
        cpus_flushed: after.cpus_flushed - before.cpus_flushed,
    }
}

/// The free frames, and the bytes of the heap.
fn memory(world: &World) -> (usize, usize) {
    let counts = world.counts();
    (counts.free_frames, counts.heap_bytes)
}

#[test]
fn a_frame_takes_at_most_96_bytes() {
    let frames = 1 << 16;
    assert!(Vm::<Machine>::bytes_for(frames) + frames * size_of::<History>() <= frames * 96);
}

#[test]
fn a_process_with_five_mappings_takes_at_most_2_kib() {
    let world = World::new(Options::new(64), 16);
    let (program, _) = world.file(&[1; 3 * P]);
    let (_, before) = memory(&world);
    let mut process = world.process();
    let maps = [
        Mmap::private(&program, 0, P).protection(Protection::READ | Protection::EXECUTE),
        Mmap::private(&program, P as u64, P).protection(Protection::READ),
        Mmap::private(&program, 2 * P as u64, P),
        Mmap::anonymous(P),
        Mmap::anonymous(P).grows_down(),
    ];
    for (index, map) in maps.into_iter().enumerate() {
        process.mmap(map.fixed(AT + index * LEAF)).unwrap();
    }
    process.store(AT + 3 * LEAF, 1).unwrap();
    let bytes = memory(&world).1 - before;
    assert!(bytes <= 2048, "{bytes} bytes");
}

/// Work for each page, or even each leaf table, of 16 terabytes would not end.
#[test]
fn calls_on_untouched_terabytes_cost_what_they_do_on_a_page() {
    let costs = [P, 1 << 44].map(|len| {
        let world = World::new(Options::new(64), 16);
        let ((file, _), process) = (world.file(&[]), world.process());
        file.truncate(len as u64).unwrap();
        let maps = [Mmap::anonymous(len), Mmap::shared_anonymous(len), Mmap::shared(&file, 0, len)];
        maps.map(|map| {
            cost(&world, || {
                process.mmap(map.fixed(AT)).unwrap();
                for protection in [Protection::READ, Protection::WRITE].repeat(500) {
                    process.mprotect(AT, len, protection).unwrap();
                    assert_eq!(process.fork().unwrap().counts().tables, 1);
                }
                process.madvise(AT, len, Advice::DontNeed).unwrap();
                process.msync(AT, len).unwrap();
                let to = process.mremap(AT, len, len, Remap::Fixed(1 << 45)).unwrap();
                process.munmap(to, len).unwrap();
            })
        })
    });
    assert_eq!(costs[0], costs[1]);
}

#[test]
fn a_page_at_each_of_a_million_addresses_leaves_no_table_behind() {
    // An unoptimised build would take minutes.
    let addresses = if cfg!(debug_assertions) { 10_000 } else { 1_000_000 };
    let world = World::new(Options::new(8), 1);
    let mut process = world.process();
    let mut visit = |number: usize| {
        let at = AT + number * (9 * LEAF + P);
        process.mmap(Mmap::anonymous(P).fixed(at)).unwrap();
        process.store(at, 1).unwrap();
        process.munmap(at, P).unwrap();
    };
    visit(0);
    let before = memory(&world);
    (1..addresses).for_each(visit);
    assert_eq!(memory(&world), before);
}

#[test]
fn a_page_that_one_of_1000_siblings_made_is_evicted_through_one_view() {
    let world = World::new(Options::new(4200), 16);
    let parent = world.process_with(2);
    let siblings: Vec<_> = (0..1000).map(|_| parent.fork().unwrap()).collect();
    let mut sibling = world.enter(&siblings[700]);
    sibling.store(AT, 2).unwrap();
    assert_eq!(cost(&world, || sibling.page_out(AT, 1)).views, 1);
    assert_eq!((sibling.frame(AT), sibling.load(AT)), (None, Ok(2)));
    // A page from before the fork is in them all.
    assert_eq!(cost(&world, || sibling.page_out(AT + P, 1)).views, 1001);
}

#[test]
fn a_page_of_a_file_in_10000_pieces_is_evicted_through_the_views_that_cover_it() {
    let world = World::new(Options::new(128), 16);
    let ((file, _), mut process) = (world.file(&[]), world.process());
    file.truncate(10_003 * P as u64).unwrap();
    let piece = |number: usize| AT + number * 4 * P;
    for number in 0..10_000 {
        let map = Mmap::shared(&file, (number * P) as u64, 3 * P);
        process.mmap(map.fixed(piece(number))).unwrap();
    }
    let places = [0, 1, 2].map(|page| piece(7000 - page) + page * P);
    places.iter().for_each(|&at| process.store(at, 1).unwrap());
    assert_eq!(cost(&world, || process.page_out(places[0], 1)).views, 3);
    assert_eq!(places.map(|at| process.frame(at)), [None; 3]);
}

#[test]
fn a_stream_spares_the_working_set_through_a_mapping_as_through_read() {
    const SET: usize = 200;
    const STREAM: usize = 5000;
    for (hardware_bits, mapped) in [(true, false), (true, true), (false, true)] {
        let world = World::new(Options::new(1000).hardware_bits(hardware_bits), 16);
        let ((set, disk), (stream, _)) = (world.file(&[1; SET * P]), world.file(&[]));
        stream.truncate((STREAM * P) as u64).unwrap();
        let mut process = world.process();
        let at = process.mmap(Mmap::shared(&stream, 0, STREAM * P)).unwrap();
        let use_set = || assert_eq!(set.read(0, &mut vec![0; SET * P]), Ok(SET * P));
        (0..4).for_each(|_| use_set());

        for offset in (0..STREAM * P).step_by(P / 4) {
            match mapped {
                true => assert_eq!(process.load(at + offset), Ok(0)),
                false => assert_eq!(stream.read(offset as u64, &mut [0; P / 4]), Ok(P / 4)),
            }
        }
        let reads = count_reads(&disk);
        use_set();
        assert_eq!(reads.load(Relaxed), 0, "mapped: {mapped}, hardware bits: {hardware_bits}");
    }
}

#[test]
fn a_chain_of_10000_forks_grows_neither_memory_nor_the_cost_of_a_page() {
    let world = World::new(Options::new(64), 64);
    let mut process = world.process_with(8);
    let generation = |process: &mut Process, number: usize| {
        let mut child = world.fork(process);
        child.store(AT + number % 4 * P, number as u8).unwrap();
        *process = child;
    };
    let state = |process: &mut Process| {
        let swap_and_write = cost(&world, || {
            process.page_out(AT, 8);
            (0..8).for_each(|page| process.store(AT + page * P, 1).unwrap());
        });
        (memory(&world), swap_and_write)
    };
    (0..8).for_each(|number| generation(&mut process, number));
    let early = state(&mut process);
    (0..10_000).for_each(|number| generation(&mut process, number));
    assert_eq!(state(&mut process), early);
}

#[test]
fn a_change_to_many_pages_is_one_flush_on_the_cpus_that_are_in_the_space() {
    let world = World::new(Options::new(2100), 16);
    let (process, _bystander) = (world.process_with(2000), world.process_with(1));
    let _thread = world.enter(&process);
    drop(world.enter(&process));
    let flushes = |work: &dyn Fn()| {
        let Cost { flushes, cpus_flushed, .. } = cost(&world, work);
        (flushes, cpus_flushed)
    };
    assert_eq!(flushes(&|| drop(process.fork().unwrap())), (1, 2));
    assert_eq!(flushes(&|| process.mprotect(AT, 1000 * P, Protection::NONE).unwrap()), (1, 2));
    assert_eq!(
        flushes(&|| process.madvise(AT + 500 * P, 1000 * P, Advice::DontNeed).unwrap()),
        (1, 2)
    );
    // The second is for the tables.
    assert_eq!(flushes(&|| process.munmap(AT, 2000 * P).unwrap()), (2, 4));

    let Process { cpu, space } = world.process_with(100);
    drop(cpu);
    assert_eq!(flushes(&|| space.munmap(AT, 100 * P).unwrap()), (0, 0));
}

#[test]
fn reclaim_flushes_once_a_batch() {
    let world = World::new(Options::new(1100), 1024);
    let processes = [(); 2].map(|()| world.process_with(500));
    let _bystander = world.process();
    let mut freed = 0;
    let cost = cost(&world, || {
        while freed < 640 {
            freed += world.vm.reclaim(32);
        }
    });
    assert!(processes.iter().map(|it| it.counts().swapped).sum::<usize>() >= freed);
    // Each page is looked at to be aged, and again to be unmapped.
    assert!(cost.flushes <= (1000 + freed) / 16, "{cost:?} to free {freed}");
    assert!(cost.cpus_flushed <= 2 * cost.flushes, "{cost:?}");
}

#[test]
fn ten_times_the_pages_mappings_or_processes_cost_about_ten_times_as_much() {
    type Work = fn(&World, usize) -> Vec<Process>;
    let pages: Work = |world, size| {
        let mut parent = world.process_with(10 * size);
        let child = world.fork(&parent);
        parent.page_out(AT, 10 * size);
        (0..10 * size).for_each(|page| parent.store(AT + page * P, 2).unwrap());
        vec![parent, child]
    };
    let mappings: Work = |world, size| {
        let ((file, _), mut process) = (world.file(&[1; P]), world.process());
        for _ in 0..10 * size {
            let at = process.mmap(Mmap::shared(&file, 0, P)).unwrap();
            process.load(at).unwrap();
        }
        file.truncate(0).unwrap();
        vec![world.fork(&process), process]
    };
    let processes: Work = |world, size| {
        let parent = world.process_with(2);
        let mut children: Vec<_> = (0..size).map(|_| world.fork(&parent)).collect();
        parent.page_out(AT, 2);
        children.iter_mut().for_each(|child| child.store(AT, 2).unwrap());
        children
    };
    for (number, work) in [pages, mappings, processes].into_iter().enumerate() {
        let [small, large] = [20, 200].map(|size| {
            let world = World::new(Options::new(4200), 4096);
            let ((frames, bytes), mut kept) = (memory(&world), Vec::new());
            let cost = cost(&world, || kept = work(&world, size));
            let now = memory(&world);
            [cost.allocations, cost.views, cost.flushes, frames - now.0, now.1 - bytes]
        });
        let is_linear = small.iter().zip(large).all(|(small, large)| large <= 11 * small);
        assert!(is_linear, "work {number}: {small:?} became {large:?}");
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reclaim against faults, forks and unmaps, and the life of a swap slot.

use std::rc::Rc;

use smp_mm::vm::{Advice, Machine, Mmap, PAGE_SIZE};

use super::fixture::{model, race, File, World, AT, BESIDE, BLOCK};
use super::machine::Cpu;

fn page_out(cpu: &Cpu) {
    cpu.space().madvise(AT, PAGE_SIZE, Advice::PageOut).unwrap();
}

#[test]
fn a_store_is_not_lost_to_swap() {
    let outcomes = model(1, |world| {
        world.add_swap(1);
        let cpu = Rc::new(world.running());
        race(&cpu, |cpu| cpu.store(AT, 2).unwrap(), page_out);
        let is_out = cpu.try_load(AT).is_none();
        assert_eq!(cpu.load(AT), Ok(2));
        is_out
    });
    assert_eq!(outcomes, [false, true]);
}

#[test]
fn a_store_to_a_files_page_is_not_lost_to_its_eviction() {
    let freed = model(1, |world| {
        let (file, disk) = world.file(1);
        let cpu = world.program(Mmap::shared(&file, 0, PAGE_SIZE));
        assert_eq!(cpu.load(AT), Ok(1));
        let ((), freed) = race(
            &Rc::new((world, cpu)),
            |(_, cpu)| cpu.store(AT, 2).unwrap(),
            |(world, _)| world.vm.reclaim(1),
        );
        file.fsync().unwrap();
        assert_eq!(disk.blocks[0].get(), 2);
        freed
    });
    assert_eq!(freed, [0, 1]);
}

#[test]
fn reclaim_does_not_use_a_table_that_an_unmap_frees() {
    model(1, |world| {
        world.add_swap(1);
        let state = Rc::new((world, world.running()));
        race(
            &state,
            |(_, cpu)| cpu.space().munmap(AT, PAGE_SIZE).unwrap(),
            |(world, _)| world.vm.reclaim(1),
        );
        assert_eq!((state.1.try_load(AT), world.vm.usage().swap_used), (None, 0));
    });
}

#[test]
fn both_sides_of_a_fork_keep_a_page_that_is_on_its_way_to_swap() {
    model(1, |world| {
        world.add_swap(1);
        let state = Rc::new((world, world.running()));
        let (child, _) =
            race(&state, |(world, parent)| world.fork(parent), |(world, _)| world.vm.reclaim(1));
        child.store(BESIDE, 2).unwrap();
        assert_eq!([AT, BESIDE].map(|at| state.1.load(at)), [Ok(1), Ok(0)]);
        assert_eq!(child.load(AT), Ok(1));
    });
}

#[test]
fn two_faults_on_one_slot_each_get_a_page_of_their_own() {
    for is_written in [true, false] {
        model(1, move |world| {
            world.add_swap(1).declines.set(!is_written);
            let parent = world.running();
            page_out(&parent);
            let cpus = Rc::new([world.fork(&parent), parent]);
            race(&cpus, |it| it[0].store(BESIDE, 2).unwrap(), |it| it[1].store(BESIDE, 3).unwrap());
            let words = cpus.each_ref().map(|cpu| [AT, BESIDE].map(|at| cpu.try_load(at).unwrap()));
            assert_eq!((words, world.vm.usage().swap_used), ([[1, 2], [1, 3]], 0));
        });
    }
}

#[test]
fn a_slot_that_loses_its_user_during_a_write_is_freed_after_it() {
    let used = model(2, |world| {
        let (swap, cpu) = (world.add_swap(2), world.running());
        swap.stalls.set(true);
        page_out(&cpu);
        let ((), used) = race(
            &Rc::new((world, swap, cpu)),
            |(.., cpu)| cpu.space().madvise(AT, PAGE_SIZE, Advice::DontNeed).unwrap(),
            |(world, swap, _)| {
                swap.complete();
                world.vm.usage().swap_used
            },
        );
        used
    });
    assert_eq!(used, [0, 1]);
}

/// An in-memory file whose one page holds `value`. Its slots do not pass through the swap cache.
fn memory_file(world: &World, value: u8) -> File {
    let file = world.vm.new_memory_file(BLOCK).unwrap();
    file.write(0, &[value]).unwrap();
    file
}

fn first_byte(file: &File) -> u8 {
    let mut byte = [0];
    file.read(0, &mut byte).unwrap();
    byte[0]
}

#[test]
fn a_slot_is_written_again_only_after_its_last_user_has_read_it() {
    for slots in [1, 2] {
        model(1, move |world| {
            let swap = world.add_swap(slots);
            let old = memory_file(world, 1);
            assert_eq!(world.vm.reclaim(1), 1);
            if slots == 2 {
                // The search comes round to the first slot again, though the second is free.
                page_out(&world.running());
            }
            let new = memory_file(world, 2);
            let state = Rc::new((world.program(Mmap::shared(&new, 0, PAGE_SIZE)), old));
            assert_eq!(state.0.load(AT), Ok(2));
            // No full barrier then comes between the two transfers.
            swap.hesitates.set(true);
            race(&state, |(cpu, _)| page_out(cpu), |(_, old)| assert_eq!(first_byte(old), 1));
            assert_eq!(first_byte(&new), 2);
        });
    }
}

/// A file's page is dirtied before its slot is freed, and that is a full barrier. Here there is none.
#[test]
fn a_slot_is_written_again_only_after_a_fault_has_read_it() {
    model(1, |world| {
        let swap = world.add_swap(3);
        let old = world.enter(&world.space(Mmap::anonymous(PAGE_SIZE)), 1);
        old.store(AT, 1).unwrap();
        page_out(&old);
        page_out(&world.running());
        // A page stays in the swap cache, whose last node would go with a barrier too.
        swap.declines.set(true);
        let _stays = {
            let cpu = world.running();
            page_out(&cpu);
            cpu.space().clone()
        };
        swap.declines.set(false);
        let new = memory_file(world, 2);
        let state = Rc::new((world.program(Mmap::shared(&new, 0, PAGE_SIZE)), old));
        assert_eq!(state.0.load(AT), Ok(2));
        swap.hesitates.set(true);
        race(&state, |(cpu, _)| page_out(cpu), |(_, old)| assert_eq!(old.load(AT), Ok(1)));
        assert_eq!(first_byte(&new), 2);
    });
}

#[test]
fn a_fault_waits_for_the_read_that_has_the_last_frame() {
    model(1, |world| {
        let ((file, disk), machine) = (world.file(1), world.vm.machine());
        let cpu = world.program(Mmap::anonymous(PAGE_SIZE));
        assert_eq!(cpu.load(AT), Ok(0));
        let ahead = cpu.space().mmap(Mmap::private(&file, 0, PAGE_SIZE)).unwrap();
        disk.stalls.set(true);
        cpu.space().madvise(ahead, PAGE_SIZE, Advice::WillNeed).unwrap();
        let rest = Vec::from_iter(std::iter::from_fn(|| machine.allocate_frame()));
        race(&Rc::new((cpu, disk)), |(cpu, _)| cpu.store(AT, 1).unwrap(), |it| it.1.complete());
        rest.into_iter().for_each(|frame| machine.free_frame(frame));
    });
}

#[test]
fn swap_is_published_whole() {
    let slots = model(2, |world| {
        let _space = world.space(Mmap::anonymous(PAGE_SIZE));
        race(&Rc::new(world), |it| _ = it.add_swap(2), |it| it.vm.usage().swap_slots).1
    });
    assert_eq!(slots, [0, 2]);
}

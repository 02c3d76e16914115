// SPDX-License-Identifier: MIT OR Apache-2.0

//! Making and freeing tables, and which CPUs a flush reaches.

use std::cell::Cell;
use std::rc::Rc;

use smp_mm::vm::FaultError::{Denied, Unmapped};
use smp_mm::vm::{Access, Advice, Mmap, Protection, PAGE_SIZE};

use super::fixture::{model, race, AT, BESIDE, FAR};

#[test]
fn a_fault_ends_before_an_unmap_frees_its_page_and_tables_or_finds_nothing() {
    let outcomes = model(2, |world| {
        let cpu = Rc::new(world.program(Mmap::anonymous(PAGE_SIZE)));
        let (stored, ()) =
            race(&cpu, |it| it.store(AT, 1), |it| it.space().munmap(AT, PAGE_SIZE).unwrap());
        assert_eq!((cpu.try_load(AT), world.vm.machine().frames_in_use()), (None, 2));
        stored.inspect_err(|&error| assert_eq!(error, Unmapped)).is_ok()
    });
    assert_eq!(outcomes, [false, true]);
}

#[test]
fn a_fault_keeps_the_tables_that_it_shares_with_an_unmapped_neighbour() {
    model(2, |world| {
        let cpu = Rc::new(world.running());
        cpu.space().mmap(Mmap::anonymous(PAGE_SIZE).fixed(FAR)).unwrap();
        race(&cpu, |it| it.store(FAR, 2).unwrap(), |it| it.space().munmap(AT, PAGE_SIZE).unwrap());
        assert_eq!([AT, FAR].map(|at| cpu.try_load(at)), [None, Some(2)]);
    });
}

#[test]
fn two_faults_that_lack_the_same_tables_get_one_zeroed_page() {
    model(1, |world| {
        let space = world.space(Mmap::anonymous(PAGE_SIZE));
        let cpus = Rc::new([0, 1].map(|number| world.enter(&space, number)));
        race(&cpus, |it| it[0].store(AT, 1).unwrap(), |it| it[1].store(BESIDE, 2).unwrap());
        let words = [0, 1, 2].map(|word| cpus[0].try_load(AT + word * size_of::<usize>()));
        assert_eq!((words, world.vm.machine().frames_in_use()), ([1, 2, 0].map(Some), 5));
    });
}

#[test]
fn a_fault_does_not_give_back_what_mprotect_takes() {
    let outcomes = model(2, |world| {
        let cpu = Rc::new(world.program(Mmap::anonymous(PAGE_SIZE)));
        let (stored, ()) = race(
            &cpu,
            |it| it.store(AT, 1).is_ok(),
            |it| it.space().mprotect(AT, PAGE_SIZE, Protection::READ).unwrap(),
        );
        assert_eq!((cpu.store(AT, 2), cpu.load(AT)), (Err(Denied), Ok(stored.into())));
        stored
    });
    assert_eq!(outcomes, [false, true]);
}

#[test]
fn a_cpu_that_enters_a_space_sees_the_new_entry_or_gets_the_flush() {
    let outcomes = model(3, |world| {
        let space = world.running().space().clone();
        let ((cpu, seen), ()) = race(
            &Rc::new((world, space)),
            |(world, space)| {
                let cpu = world.enter(space, 1);
                let seen = cpu.try_load(AT);
                (cpu, seen)
            },
            |(_, space)| space.madvise(AT, PAGE_SIZE, Advice::DontNeed).unwrap(),
        );
        assert_eq!(cpu.try_load(AT), None);
        seen
    });
    assert_eq!(outcomes, [None, Some(1)]);
}

#[test]
fn a_flush_spares_a_cpu_that_has_left_only_after_its_accesses() {
    let outcomes = model(3, |world| {
        let cpu = world.running();
        let state = Rc::new((cpu.space().clone(), Cell::new(Some(cpu))));
        let (seen, ()) = race(
            &state,
            |(_, cpu)| cpu.take().unwrap().try_load(AT),
            |(space, _)| space.madvise(AT, PAGE_SIZE, Advice::DontNeed).unwrap(),
        );
        seen
    });
    assert_eq!(outcomes, [None, Some(1)]);
}

#[test]
fn a_page_that_names_a_freed_table_may_meet_the_frames_next_table() {
    model(2, |world| {
        let cpu = world.running();
        // This keeps the upper table, so that the leaf's frame is the next to be allocated.
        cpu.space().mmap(Mmap::anonymous(PAGE_SIZE).fixed(FAR)).unwrap();
        let pin = cpu.space().pin(AT, Access::Read).unwrap();
        cpu.space().munmap(AT, PAGE_SIZE).unwrap();
        let state = Rc::new((world, cpu, pin));
        race(
            &state,
            |(_, cpu, ..)| assert_eq!(cpu.load(FAR), Ok(0)),
            |(world, ..)| assert_eq!(world.vm.reclaim(1), 0),
        );
    });
}

#[test]
fn the_last_handle_frees_the_tables_that_another_has_just_made() {
    model(2, |world| {
        let space = world.space(Mmap::anonymous(PAGE_SIZE));
        race(
            &Rc::new([space.clone(), space].map(|space| Cell::new(Some(space)))),
            |spaces| spaces[0].take().unwrap().copy_to(AT, &[1]).unwrap(),
            |spaces| drop(spaces[1].take()),
        );
    });
}

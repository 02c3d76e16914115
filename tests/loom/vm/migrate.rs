// SPDX-License-Identifier: MIT OR Apache-2.0

//! Moving a page that is stored to, forked, remapped or pinned meanwhile.

use std::cell::Cell;
use std::rc::Rc;

use smp_mm::vm::{Access, Advice, Mmap, Protection, Remap, PAGE_SIZE};

use super::fixture::{model, race, AT, FAR};

#[test]
fn a_store_follows_its_page() {
    for is_anonymous in [true, false] {
        let moved = model(2, move |world| {
            let (file, _) = world.file(1);
            let cpu = world.program(match is_anonymous {
                true => Mmap::anonymous(PAGE_SIZE),
                false => Mmap::shared(&file, 0, PAGE_SIZE),
            });
            cpu.store(AT, 1).unwrap();
            let state = Rc::new((world, cpu.frame(AT).unwrap(), cpu));
            let ((), moved) = race(
                &state,
                |(.., cpu)| cpu.store(AT, 2).unwrap(),
                |&(world, frame, _)| world.vm.migrate(frame).is_ok(),
            );
            assert_eq!(state.2.load(AT), Ok(2));
            moved
        });
        assert_eq!(moved.last(), Some(&true));
    }
}

#[test]
fn a_page_is_not_copied_through_the_child_before_the_parents_flush() {
    model(1, |world| {
        let parent = world.running();
        parent.store_before_flush(AT, 2);
        let old = parent.frame(AT).unwrap();
        let state = Rc::new((world, old, parent));
        let (child, _) = race(
            &state,
            |(world, _, parent)| world.fork(parent),
            |&(world, frame, _)| world.vm.migrate(frame).is_ok(),
        );
        assert_eq!([&state.2, &child].map(|cpu| cpu.load(AT)), [Ok(2); 2]);
    });
}

#[test]
fn mremap_parts_a_shared_page_whose_entry_is_changing_frames() {
    // In the same leaf, since making another would wait for the migration.
    const TO: usize = AT + PAGE_SIZE;
    model(2, |world| {
        let parent = world.running();
        let child = world.fork(&parent);
        let state = Rc::new((world, parent.frame(AT).unwrap(), parent));
        race(
            &state,
            |&(world, frame, _)| world.vm.migrate(frame).is_ok(),
            |(.., cpu)| cpu.space().mremap(AT, PAGE_SIZE, PAGE_SIZE, Remap::Fixed(TO)).unwrap(),
        );
        assert_eq!(state.2.load(TO), Ok(1));
        state.2.store(TO, 2).unwrap();
        assert_eq!(child.load(AT), Ok(1));
    });
}

#[test]
fn a_child_gets_a_page_whose_pin_ends_during_the_fork() {
    model(1, |world| {
        // As the fork maps its copy of the first page, the migration gets half way with the second.
        let all = Protection::READ | Protection::WRITE | Protection::EXECUTE;
        let space = world.space(Mmap::anonymous(FAR + PAGE_SIZE - AT).protection(all));
        let [_first, second] = [AT, FAR].map(|at| space.pin(at, Access::Write).unwrap());
        second.copy_in(0, &[1]);
        let (child, _) = race(
            &Rc::new((world, space, Cell::new(Some(second)))),
            |(_, space, _)| space.fork().unwrap(),
            |(world, _, pin)| {
                let frame = pin.take().unwrap().frame();
                world.vm.migrate(frame).is_ok()
            },
        );
        assert_eq!(world.enter(&child, 0).load(FAR), Ok(1));
    });
}

#[test]
fn a_page_moves_with_the_last_store_of_a_cpu_that_has_left() {
    model(2, |world| {
        let cpu = world.running();
        let (space, frame) = (cpu.space().clone(), cpu.frame(AT).unwrap());
        race(
            &Rc::new((world, frame, Cell::new(Some(cpu)))),
            |(.., cpu)| cpu.take().unwrap().store(AT, 2).unwrap(),
            |&(world, frame, _)| world.vm.migrate(frame).is_ok(),
        );
        assert_eq!(world.enter(&space, 0).load(AT), Ok(2));
    });
}

#[test]
fn a_page_moves_only_with_what_a_device_wrote_under_its_pin() {
    let moved = model(2, |world| {
        let (swap, cpu) = (world.add_swap(1), world.running());
        // No full barrier may hide the pin's own ordering. Marking a page dirty needs none once it
        // has been listed as dirty, and an entry with no rights needs no flush.
        swap.declines.set(true);
        cpu.space().madvise(AT, PAGE_SIZE, Advice::PageOut).unwrap();
        let pin = cpu.space().pin(AT, Access::Write).unwrap();
        cpu.space().mprotect(AT, PAGE_SIZE, Protection::NONE).unwrap();
        let (moved, ()) = race(
            &Rc::new((world, pin.frame(), Cell::new(Some(pin)))),
            |&(world, frame, _)| world.vm.migrate(frame).is_ok(),
            |(.., pin)| pin.take().unwrap().copy_in(0, &2_usize.to_ne_bytes()),
        );
        cpu.space().mprotect(AT, PAGE_SIZE, Protection::READ).unwrap();
        assert_eq!(cpu.load(AT), Ok(2));
        moved
    });
    assert_eq!(moved, [false, true]);
}

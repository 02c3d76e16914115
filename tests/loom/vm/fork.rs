// SPDX-License-Identifier: MIT OR Apache-2.0

//! `fork`, and the faults that part what it has shared.

use std::cell::Cell;
use std::rc::Rc;

use smp_mm::vm::{Access, Mmap, PAGE_SIZE};

use super::fixture::{model, race, AT, BESIDE};

#[test]
fn a_child_has_a_racing_store_from_the_start_or_never() {
    for was_mapped in [false, true] {
        let outcomes = model(2, move |world| {
            let parent = world.program(Mmap::anonymous(PAGE_SIZE));
            if was_mapped {
                parent.store(AT, 0).unwrap();
            }
            let state = Rc::new((world, parent));
            let ((), (child, seen)) = race(
                &state,
                |(_, parent)| parent.store(AT, 1).unwrap(),
                |(world, parent)| {
                    let child = world.fork(parent);
                    let seen = child.try_load(AT).unwrap_or(0);
                    (child, seen)
                },
            );
            assert_eq!([&state.1, &child].map(|cpu| cpu.load(AT)), [Ok(1), Ok(seen)]);
            seen
        });
        assert_eq!(outcomes, [0, 1]);
    }
}

#[test]
fn two_copy_on_write_faults_each_get_a_page_of_their_own() {
    let frames = model(2, |world| {
        let parent = world.running();
        let (old, child) = (parent.frame(AT), world.fork(&parent));
        let cpus = Rc::new([parent, child]);
        race(&cpus, |it| it[0].store(BESIDE, 2).unwrap(), |it| it[1].store(BESIDE, 3).unwrap());
        let words = cpus.each_ref().map(|cpu| [AT, BESIDE].map(|at| cpu.try_load(at).unwrap()));
        assert_eq!(words, [[1, 2], [1, 3]]);
        cpus.iter().position(|cpu| cpu.frame(AT) == old)
    });
    // The later one keeps the frame, unless both have copied it.
    assert_eq!(frames, [None, Some(0), Some(1)]);
}

#[test]
fn two_threads_that_write_to_one_shared_page_make_one_copy() {
    model(2, |world| {
        let first = world.running();
        let child = first.space().fork().unwrap();
        let cpus = Rc::new([world.enter(first.space(), 1), first]);
        cpus.iter().for_each(|cpu| assert_eq!(cpu.try_load(AT), Some(1)));
        race(&cpus, |it| it[0].store(AT, 2).unwrap(), |it| it[1].store(BESIDE, 3).unwrap());
        for cpu in &*cpus {
            assert_eq!([AT, BESIDE].map(|at| cpu.try_load(at)), [Some(2), Some(3)]);
        }
        drop(cpus);
        assert_eq!(world.enter(&child, 0).try_load(AT), Some(1));
    });
}

#[test]
fn a_copy_lets_go_of_the_old_page_only_once_no_tlb_has_it() {
    model(1, |world| {
        let parent = world.running();
        let child = world.fork(&parent);
        assert_eq!(parent.try_load(AT), Some(1));
        race(
            &Rc::new((parent, child)),
            |(parent, _)| parent.space().fault(AT, Access::Write).unwrap(),
            |(parent, child)| {
                child.store(AT, 2).unwrap();
                assert_ne!(parent.try_load(AT), Some(2));
            },
        );
    });
}

#[test]
fn a_write_reuses_a_page_only_once_the_child_that_read_it_has_gone() {
    let reused = model(1, |world| {
        let parent = world.running();
        let (old, child) = (parent.frame(AT), world.fork(&parent));
        let state = Rc::new((parent, Cell::new(Some(child))));
        race(
            &state,
            |(parent, _)| parent.store(AT, 2).unwrap(),
            |(_, child)| assert_eq!(child.take().unwrap().try_load(AT), Some(1)),
        );
        state.0.frame(AT) == old
    });
    assert_eq!(reused, [false, true]);
}

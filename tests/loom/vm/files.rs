// SPDX-License-Identifier: MIT OR Apache-2.0

//! Truncation and `fsync` against the mappings of their file.

use std::cell::Cell;
use std::rc::Rc;

use smp_mm::vm::FaultError::PastEnd;
use smp_mm::vm::{Access, Advice, Mmap, Remap, PAGE_SIZE};

use super::fixture::{model, model_in, race, AT, BLOCK, FAR};
use crate::rcu::asymmetric_domain;

#[test]
fn truncation_takes_what_a_racing_fault_maps() {
    for is_shared in [true, false] {
        let outcomes = model(1, move |world| {
            let (file, _) = world.file(1);
            let mapping = if is_shared { Mmap::shared } else { Mmap::private };
            let state = Rc::new((world.program(mapping(&file, 0, PAGE_SIZE)), file));
            let (stored, ()) =
                race(&state, |(cpu, _)| cpu.store(AT, 3), |(_, file)| file.truncate(0).unwrap());
            let (cpu, file) = &*state;
            assert_eq!(cpu.load(AT), Err(PastEnd));
            file.truncate(BLOCK).unwrap();
            assert_eq!(cpu.load(AT), Ok(0));
            stored.inspect_err(|&error| assert_eq!(error, PastEnd)).is_ok()
        });
        assert_eq!(outcomes, [false, true]);
    }
}

#[test]
fn truncation_finds_the_private_copy_that_a_fork_passes_on() {
    model(1, |world| {
        let (file, _) = world.file(1);
        let parent = world.program(Mmap::private(&file, 0, PAGE_SIZE));
        parent.store(AT, 3).unwrap();
        let state = Rc::new((world, parent, file));
        let (child, ()) = race(
            &state,
            |(world, parent, _)| world.fork(parent),
            |(.., file)| file.truncate(0).unwrap(),
        );
        assert_eq!([&state.1, &child].map(|cpu| cpu.load(AT)), [Err(PastEnd); 2]);
    });
}

#[test]
fn truncation_finds_an_entry_that_mremap_moves() {
    model(1, |world| {
        let (file, _) = world.file(1);
        let cpu = world.program(Mmap::shared(&file, 0, PAGE_SIZE));
        assert_eq!(cpu.load(AT), Ok(1));
        let state = Rc::new((cpu, file));
        race(
            &state,
            |(cpu, _)| cpu.space().mremap(AT, PAGE_SIZE, PAGE_SIZE, Remap::Fixed(FAR)).unwrap(),
            |(_, file)| file.truncate(0).unwrap(),
        );
        assert_eq!((state.0.try_load(AT), state.0.load(FAR)), (None, Err(PastEnd)));
    });
}

/// A lookup in this domain has no full barrier, which would hide the ordering of the length.
#[test]
fn a_fault_that_sees_a_write_extend_the_file_sees_its_bytes() {
    let outcomes = model_in(asymmetric_domain, 1, |world| {
        let (file, _) = world.file(1);
        let cpu = world.program(Mmap::shared(&file, 0, 2 * PAGE_SIZE));
        assert_eq!(cpu.load(AT), Ok(1));
        let (_, seen) = race(
            &Rc::new((cpu, file)),
            |(_, file)| file.write(BLOCK, &5_usize.to_ne_bytes()).unwrap(),
            |(cpu, _)| cpu.load(AT + PAGE_SIZE),
        );
        seen.inspect_err(|&error| assert_eq!(error, PastEnd)).ok()
    });
    assert_eq!(outcomes, [None, Some(5)]);
}

#[test]
fn a_fault_that_sees_the_file_grow_again_does_not_find_the_old_page() {
    model_in(asymmetric_domain, 1, |world| {
        let (file, _) = world.file(2);
        let cpu = world.program(Mmap::shared(&file, 0, 2 * PAGE_SIZE));
        // The first page keeps the tree's node, and the pin keeps the second's count.
        assert_eq!(cpu.load(AT), Ok(1));
        let _pin = cpu.space().pin(AT + PAGE_SIZE, Access::Read).unwrap();
        cpu.space().madvise(AT, 2 * PAGE_SIZE, Advice::DontNeed).unwrap();
        let state = Rc::new((cpu, file));
        race(
            &state,
            |(cpu, _)| cpu.space().fault(AT + PAGE_SIZE, Access::Read).is_ok(),
            |(_, file)| [1, 2].map(|pages| file.truncate(pages * BLOCK).unwrap()),
        );
        assert_eq!(state.0.load(AT + PAGE_SIZE), Ok(0));
    });
}

#[test]
fn a_page_that_is_read_as_it_is_cut_from_a_memory_file_never_gets_a_strangers_slot() {
    model(1, |world| {
        let (swap, _space) = (world.add_swap(2), world.space(Mmap::anonymous(PAGE_SIZE)));
        let file = world.vm.new_memory_file(2 * BLOCK).unwrap();
        assert_eq!([0, BLOCK].map(|at| file.write(at, &[1])), [Ok(1); 2]);
        assert_eq!(world.vm.reclaim(2), 2);
        // The read has the old length, and waits in the first page until the truncation begins.
        swap.stalls.set(true);
        race(
            &Rc::new((file.clone(), swap)),
            |(file, _)| file.read(BLOCK - 1, &mut [0; 2]).unwrap(),
            |(file, swap)| {
                swap.complete();
                file.truncate(BLOCK).unwrap();
            },
        );
        world.vm.reclaim(2);
        file.truncate(2 * BLOCK).unwrap();
        let mut byte = [9];
        assert_eq!((file.read(BLOCK, &mut byte), byte), (Ok(1), [0]));
    });
}

#[test]
fn a_store_during_fsync_is_written_by_it_or_by_the_next() {
    for (is_mapped, preemptions) in [(true, 2), (false, 1)] {
        let written = model(preemptions, move |world| {
            let (file, disk) = world.file(1);
            let cpu = world.program(Mmap::shared(&file, 0, PAGE_SIZE));
            cpu.store(AT, 2).unwrap();
            if !is_mapped {
                cpu.space().madvise(AT, PAGE_SIZE, Advice::DontNeed).unwrap();
            }
            let state = Rc::new((cpu, file));
            race(&state, |(cpu, _)| cpu.store(AT, 3).unwrap(), |(_, file)| file.fsync().unwrap());
            let first = disk.blocks[0].get();
            state.1.fsync().unwrap();
            (first, disk.blocks[0].get())
        });
        assert_eq!(written, [(2, 3), (3, 3)]);
    }
}

#[test]
fn the_last_handle_drops_the_disk_after_the_others_have_used_it() {
    model(2, |world| {
        let _space = world.space(Mmap::anonymous(PAGE_SIZE));
        let (file, _) = world.file(1);
        race(
            &Rc::new([file.clone(), file].map(|file| Cell::new(Some(file)))),
            |files| files[0].take().unwrap().truncate(2 * BLOCK).unwrap(),
            |files| drop(files[1].take()),
        );
    });
}

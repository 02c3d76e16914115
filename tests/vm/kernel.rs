// SPDX-License-Identifier: MIT OR Apache-2.0

//! The calls that are for the kernel, and not for a program.

use crate::fixture::{on_each_machine, World, AT, P, USER};
use smp_mm::vm::format::{Entry, Flags, Format, X86_64};
use smp_mm::vm::sim::{Disk, Options};
use smp_mm::vm::{Access, Device, Error, FaultError, Machine, Mmap, Protection, Remap};
use std::mem::MaybeUninit;

const READ_WRITE: Protection = Protection::from_bits(3).unwrap();

/// Runs `test` with a frame that the kernel has taken for itself.
fn with_frame(test: impl Fn(&World, usize)) {
    on_each_machine(|world| {
        let frame = world.vm.machine().allocate_frame().unwrap();
        test(world, frame);
        world.vm.machine().free_frame(frame);
    });
}

#[test]
fn a_devices_frame_is_shared_by_forks_and_never_leaves() {
    with_frame(|world, frame| {
        let mut parent = world.process();
        // SAFETY: the frame is the test's.
        let map = |at| unsafe {
            parent.map_frames(at, frame..frame + 1, READ_WRITE, Device::UserUncached)
        };
        assert_eq!([AT, AT, USER.end].map(map), [Ok(()), Err(Error::Exists), Err(Error::Invalid)]);
        let mut child = world.fork(&parent);
        child.store(AT, 9).unwrap();
        assert_eq!((world.vm.reclaim(64), world.vm.migrate(frame)), (0, Err(Error::Invalid)));
        assert_eq!(parent.mremap(AT, P, 2 * P, Remap::MayMove), Err(Error::BadAddress));
        assert_eq!(parent.mprotect(AT, P, Protection::EXECUTE), Err(Error::Denied));
        assert_eq!(parent.copy_from(AT, &mut [0]), Err(FaultError::Denied));

        let moved = parent.mremap(AT, P, P, Remap::Fixed(2 * AT)).unwrap();
        assert_eq!((parent.load(moved), parent.frame(moved)), (Ok(9), Some(frame)));
        let entry = parent.cpu.entry(moved);
        assert!(matches!(entry, Entry::Page { flags, .. } if flags.contains(Flags::UNCACHED)));
    });
}

#[test]
fn a_page_of_the_kernels_is_out_of_the_programs_reach() {
    with_frame(|world, frame| {
        let (parent, at) = (world.process(), USER.start - P);
        // SAFETY: the frame is the test's.
        let map =
            |at| unsafe { parent.map_frames(at, frame..frame + 1, READ_WRITE, Device::Kernel) };
        assert_eq!([AT, at].map(map), [Err(Error::Invalid), Ok(())]);
        let mut child = world.fork(&parent);
        child.munmap(0, AT).unwrap();
        assert_eq!(child.mprotect(at, P, Protection::READ), Err(Error::Unmapped));
        assert_eq!(child.mmap(Mmap::anonymous(P).fixed(at)), Err(Error::NotPermitted));
        assert_eq!(child.mremap(at, P, P, Remap::Fixed(AT)), Err(Error::BadAddress));
        assert_eq!(child.pin(at, Access::Read).err(), Some(FaultError::Unmapped));
        assert_eq!((child.load(at), child.frame(at)), (Err(FaultError::Unmapped), Some(frame)));
        assert_eq!(format!("{:?}", child.space), "");
    });
}

#[test]
fn the_kernels_entries_are_in_every_root_and_are_never_followed() {
    let world = World::new(Options::new(64), 16);
    // The machine has no such frame, and panics if it is reached.
    let word = X86_64::encode_table(1);
    let entries = [0, word, 0, word].to_vec().leak();
    // SAFETY: no CPU uses those addresses.
    unsafe { world.vm.share_kernel_entries(entries) }.unwrap();
    assert_eq!(world.vm.new_space(USER).err(), Some(Error::Invalid));

    let mut parent = world.enter(&world.vm.new_space(P..1 << 39).unwrap());
    let at = parent.mmap(Mmap::anonymous(P)).unwrap();
    parent.store(at, 1).unwrap();
    let child = parent.fork().unwrap();
    let root = world.vm.machine().direct_map(child.enter(0).unwrap().root());
    // SAFETY: the root is a frame, which nothing is changing.
    let words = unsafe { root.cast::<[usize; 4]>().read() };
    assert_eq!((&words[1..], child.counts().tables), (&entries[1..], 4));
}

#[test]
fn setting_up_refuses_what_makes_no_sense() {
    with_frame(|world, frame| {
        let room = |len| vec![MaybeUninit::uninit(); len].leak();
        // SAFETY: each is refused.
        let add = |frames, len| unsafe { world.vm.add_memory(frames, room(len)) };
        assert_eq!(add(frame..frame + 1, P), Err(Error::Exists));
        assert_eq!(
            [add(5..5, P), add(5..6, 8), add(1 << 32..1 << 33, 0)],
            [Err(Error::Invalid); 3]
        );
        assert_eq!(world.vm.add_swap(Disk::default(), 8), Err(Error::Exists));
        for user in [P..P, 1..P, P..1 << 48] {
            assert_eq!(world.vm.new_space(user).err(), Some(Error::Invalid));
        }
        let space = world.vm.new_space(USER).unwrap();
        assert_eq!(space.enter(smp_mm::vm::MAX_CPUS).err(), Some(Error::Invalid));
    });
}

#[test]
fn the_kernels_own_allocation_reclaims_and_its_try_form_writes_nothing() {
    on_each_machine(|world| {
        let (mut process, machine) = (world.process_with(40), world.vm.machine());
        let take = || machine.allocate_frame();
        let mut frames: Vec<_> =
            std::iter::from_fn(|| world.vm.try_allocate(4, take).ok()).collect();
        assert_eq!(process.counts().resident, 40);
        frames.extend(std::iter::from_fn(|| world.vm.allocate(4, take).ok()));
        assert_eq!(process.counts().swapped, 40);
        assert_eq!(process.load(AT), Err(FaultError::OutOfMemory));
        frames.into_iter().for_each(|frame| machine.free_frame(frame));
        assert_eq!(process.load(AT), Ok(1));
    });
}

#[test]
fn futex_keys_are_equal_exactly_for_one_word() {
    on_each_machine(|world| {
        let (parent, (file, _)) = (world.process_with(1), world.file(&[0; 2 * P]));
        let maps = [
            Mmap::shared_anonymous(P),
            Mmap::shared(&file, 0, 2 * P),
            Mmap::shared(&file, P as u64, P),
            Mmap::private(&file, P as u64, P),
        ];
        let [shared, whole, second, private] = maps.map(|map| parent.mmap(map).unwrap());
        let (child, before) = (parent.fork().unwrap(), parent.futex_key(AT));
        parent.page_out(AT, 1);
        assert_eq!(parent.futex_key(AT), before);
        assert_ne!(parent.futex_key(AT), parent.futex_key(AT + 4));
        assert_ne!(parent.futex_key(AT), child.futex_key(AT));
        assert_eq!(parent.futex_key(shared), child.futex_key(shared));
        assert_eq!(parent.futex_key(whole + P), child.futex_key(second));
        assert_ne!(parent.futex_key(second), parent.futex_key(private));
        assert_eq!(parent.futex_key(AT + P), Err(FaultError::Unmapped));
    });
}

#[test]
fn the_listing_and_the_counts_follow_the_calls() {
    on_each_machine(|world| {
        let (mut process, (file, _)) = (world.process_with(4), world.file(&[1; 2 * P]));
        process.mprotect(AT + 3 * P, P, Protection::READ).unwrap();
        process.mmap(Mmap::shared(&file, P as u64, P).fixed(AT + 5 * P)).unwrap();
        process.load(AT + 5 * P).unwrap();
        process.page_out(AT, 1);
        let listing = "40000000-40003000 rw-p 00000000\n\
                       40003000-40004000 r--p 00000000\n\
                       40005000-40006000 rw-s 00001000\n";
        assert_eq!(format!("{:?}", process.space), listing);
        let counts = process.counts();
        assert_eq!([counts.resident, counts.dirty, counts.swapped, counts.tables], [4, 3, 1, 4]);
    });
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! The accessed bit and the instruction cache, and that the simulated machine is unforgiving.

use crate::fixture::{on_each_machine, Process, World, AT, P, USER};
use smp_mm::vm::format::{Entry, Flags};
use smp_mm::vm::sim::{Cpu, Flushes, Options, Sim};
use smp_mm::vm::{Error, FaultError, Mmap, Protection};

fn is_accessed(process: &Process, address: usize) -> Option<bool> {
    match process.cpu.entry(address) {
        Entry::Page { flags, .. } => Some(flags.contains(Flags::ACCESSED)),
        _ => None,
    }
}

fn fetch(process: &mut Process, address: usize) -> Result<u8, FaultError> {
    let mut byte = [0];
    process.cpu.fetch(address, &mut byte).map(|()| byte[0])
}

#[test]
fn an_access_after_ageing_succeeds_and_counts() {
    on_each_machine(|world| {
        let mut process = world.process_with(1);
        process.mmap(Mmap::anonymous(600 * P).fixed(AT + P)).unwrap();
        let (mut aged, mut evicted) = (0, 0);
        for page in 1..=600 {
            process.store(AT + page * P, 2).unwrap();
            match is_accessed(&process, AT) {
                Some(accessed) => aged += usize::from(!accessed),
                None => evicted += 1,
            }
            // A switch of tasks empties the TLB, which ageing need not flush.
            process = world.enter(&process);
            assert_eq!((process.load(AT), is_accessed(&process, AT)), (Ok(1), Some(true)));
        }
        // The stream goes through memory ten times over.
        assert!(aged > 0 && evicted <= 1, "aged {aged} times and evicted {evicted}");
    });
}

#[test]
fn new_code_runs_in_a_frame_that_held_other_code() {
    on_each_machine(|world| {
        let (mut process, mut frames) = (world.process(), Vec::new());
        let code = Protection::READ | Protection::EXECUTE;
        for version in 0..80 {
            let (file, _) = world.file(&[version; P]);
            process.mmap(Mmap::private(&file, 0, P).protection(code).fixed(AT)).unwrap();
            assert_eq!(fetch(&mut process, AT), Ok(version));
            frames.push(process.frame(AT).unwrap());
        }
        assert!((1..frames.len()).any(|last| frames[..last].contains(&frames[last])));
    });
}

#[test]
fn written_code_runs_after_mprotect_migration_and_swap() {
    on_each_machine(|world| {
        let mut process = world.process_with(1);
        assert_eq!(fetch(&mut process, AT), Err(FaultError::Denied));
        for version in 0..8 {
            process.mprotect(AT, P, Protection::WRITE).unwrap();
            process.store(AT, version).unwrap();
            process.mprotect(AT, P, Protection::READ | Protection::EXECUTE).unwrap();
            assert_eq!(fetch(&mut process, AT), Ok(version));
            world.vm.migrate(process.frame(AT).unwrap()).unwrap();
            assert_eq!(fetch(&mut process, AT), Ok(version));
            process.page_out(AT, 1);
            assert_eq!(fetch(&mut process, AT), Ok(version));
        }
    });
}

#[test]
fn fetch_sees_old_code_until_it_is_synchronised() {
    on_each_machine(|world| {
        let mut process = world.process();
        let all = Protection::READ | Protection::WRITE | Protection::EXECUTE;
        process.mmap(Mmap::anonymous(P).protection(all).fixed(AT)).unwrap();
        for byte in [1, 2] {
            process.store(AT, byte).unwrap();
            assert_eq!(fetch(&mut process, AT), Ok(1));
        }
        process.copy_to(AT, &[3]).unwrap();
        assert_eq!(fetch(&mut process, AT), Ok(3));
    });
}

#[test]
fn a_tlb_keeps_an_entry_until_it_is_flushed() {
    let vm = Sim::boot(Options::new(16));
    let space = vm.new_space(USER).unwrap();
    let mut process = Process { cpu: Cpu::enter(vm, &space, 0).unwrap(), space };
    process.mmap(Mmap::anonymous(2 * P).fixed(AT)).unwrap();
    process.store(AT, 1).unwrap();
    // SAFETY: there is one thread, so no access is under way when a frame is freed.
    unsafe { vm.machine().set_flushes(Flushes::Dropped) };
    process.munmap(AT, P).unwrap();
    assert_eq!((process.load(AT), vm.machine().counts().freed_in_use), (Ok(0xdb), 1));
}

#[test]
fn a_cpu_is_in_one_space_at_a_time() {
    let world = World::new(Options::new(16), 16);
    let [first, second] = [(); 2].map(|()| world.vm.new_space(USER).unwrap());
    let cpu = Cpu::enter(world.vm, &first, 3).unwrap();
    assert_eq!(Cpu::enter(world.vm, &second, 3).err(), Some(Error::Busy));
    assert_eq!(Cpu::enter(world.vm, &second, 256).err(), Some(Error::Invalid));
    drop(cpu);
    Cpu::enter(world.vm, &second, 3).unwrap();
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Two processes on the simulated machine share a file, fork, and use eight times the memory there is.

#![forbid(unsafe_code)]

use std::error::Error;

use smp_mm::vm::format::Sv32;
use smp_mm::vm::sim::{Cpu, Disk, Options, Sim};
use smp_mm::vm::{FaultError, Mmap, Protection, PAGE_SIZE};

const FRAMES: usize = 64;
const HEAP_PAGES: usize = 4 * FRAMES;

/// Stores `byte` in each page of the heap.
fn fill(cpu: &mut Cpu<Sv32>, heap: usize, byte: u8) -> Result<(), FaultError> {
    (0..HEAP_PAGES).try_for_each(|page| cpu.store(heap + page * PAGE_SIZE, &[byte]))
}

/// How many pages of the heap hold `byte`.
fn count(cpu: &mut Cpu<Sv32>, heap: usize, byte: u8) -> Result<usize, FaultError> {
    (0..HEAP_PAGES).try_fold(0, |count, page| {
        let mut found = [0];
        cpu.load(heap + page * PAGE_SIZE, &mut found)?;
        Ok(count + usize::from(found == [byte]))
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let vm = Sim::<Sv32>::boot(Options::new(FRAMES));
    vm.add_swap(Disk::default(), 1024)?;
    let disk = Disk::new(b"from the disk ");
    let file = vm.new_file(disk.clone(), 14)?;

    let parent = vm.new_space(0x1_0000..0x8000_0000)?;
    let shared = parent.mmap(Mmap::shared(&file, 0, PAGE_SIZE))?;
    let heap = parent.mmap(Mmap::anonymous(HEAP_PAGES * PAGE_SIZE))?;
    let mut first = Cpu::enter(vm, &parent, 0)?;
    fill(&mut first, heap, 1)?;

    // The child starts with the parent's heap, most of which is in swap, and then makes its own.
    let child = parent.fork()?;
    let mut second = Cpu::enter(vm, &child, 1)?;
    assert_eq!(count(&mut second, heap, 1)?, HEAP_PAGES);
    fill(&mut second, heap, 2)?;
    assert_eq!(count(&mut first, heap, 1)?, HEAP_PAGES);
    assert_eq!(count(&mut second, heap, 2)?, HEAP_PAGES);

    // The file is one for both mappings, for `read`, and after `fsync` for the disk.
    second.store(shared + 9, b"child")?;
    let mut text = [0; 14];
    first.load(shared, &mut text)?;
    file.fsync()?;
    assert_eq!((&text, &disk.contents(14)[..]), (b"from the child", &text[..]));

    child.mprotect(shared, PAGE_SIZE, Protection::READ)?;
    assert_eq!(second.store(shared, b"!"), Err(FaultError::Denied));

    for (name, space) in [("parent", &parent), ("child", &child)] {
        println!("{name}: {:?}\n{space:?}", space.counts());
    }
    println!("{:?}", vm.usage());
    Ok(())
}

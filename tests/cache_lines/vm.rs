// SPDX-License-Identifier: MIT OR Apache-2.0

//! Whole faults of `vm`, each CPU in a VMA and a leaf table of its own.

use crate::recorder::{shared_writes, Simulated, CPUS, OPERATIONS};
use crate::{leak, rcu};
use smp_mm::vm::format::Sv48;
use smp_mm::vm::{Access, Flush, Machine, Mmap, Space, Vm, PAGE_SIZE};
use std::sync::Mutex;

/// A read fault maps a window of this many pages of a file.
const WINDOW: usize = 16;
const LEN: usize = (OPERATIONS + 1) * WINDOW * PAGE_SIZE;
const FRAMES: usize = 1 << 14;

/// It gives frames out in order, so neighbours go to different CPUs.
struct Frames {
    memory: usize,
    free: Mutex<Vec<usize>>,
}

// SAFETY: a frame is free or in use, and its memory lasts for good. No MMU walks the tables.
unsafe impl Machine for Frames {
    type Platform = Simulated;
    type Format = Sv48;

    fn allocate_frame(&self) -> Option<usize> {
        self.free.lock().unwrap().pop()
    }

    fn free_frame(&self, frame: usize) {
        self.free.lock().unwrap().push(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.memory + frame * PAGE_SIZE)
    }

    fn flush(&self, _: &Flush) {}

    fn flush_local(&self, _: usize) {}

    fn sync_code(&self, _: usize) {}
}

fn start(cpu: usize) -> usize {
    (cpu + 1) << 30
}

fn fault(space: &Space<Frames>, cpu: usize, n: usize, access: Access) {
    space.fault(start(cpu) + n * WINDOW * PAGE_SIZE, access).unwrap();
}

#[test]
fn faults_in_different_vmas_and_tables_share_only_the_lrus_lines() {
    let memory = Box::leak(Box::<[u8]>::new_uninit_slice((FRAMES + 1) * PAGE_SIZE));
    let memory = memory.as_mut_ptr().expose_provenance().next_multiple_of(PAGE_SIZE);
    let vm = leak(Vm::new(Frames { memory, free: Mutex::new((0..FRAMES).collect()) }, rcu(), &[]));
    let descriptors = Box::leak(Box::new_uninit_slice(Vm::<Frames>::bytes_for(FRAMES)));
    // SAFETY: the frames are that allocation's, in order.
    unsafe { vm.add_memory(0..FRAMES, descriptors) }.unwrap();
    let file = vm.new_memory_file((CPUS * LEN) as u64).unwrap();
    let space = vm.new_space(PAGE_SIZE..1 << 46).unwrap();
    let _entered = Vec::from_iter((0..CPUS).map(|cpu| space.enter(cpu).unwrap()));
    let faults = |name, access| {
        // Only a table's first fault takes a lock of the whole space.
        for at in (0..CPUS).flat_map(|cpu| (start(cpu)..start(cpu) + LEN).step_by(1 << 21)) {
            space.fault(at + PAGE_SIZE, Access::Read).unwrap();
        }
        shared_writes(name, |cpu, n| fault(&space, cpu, n, access))
    };

    (0..CPUS).for_each(|cpu| _ = space.mmap(Mmap::anonymous(LEN).fixed(start(cpu))).unwrap());
    assert_eq!(faults("vm fault, the zero page", Access::Read), 0.0);
    assert!(faults("vm fault, a new page", Access::Write) < 0.5);
    let _child = space.fork().unwrap();
    assert!(faults("vm fault, copy-on-write", Access::Write) < 0.5);

    for cpu in 0..CPUS {
        space.mmap(Mmap::private(&file, (cpu * LEN) as u64, LEN).fixed(start(cpu))).unwrap();
        for offset in (cpu * LEN..).step_by(WINDOW * PAGE_SIZE).take(OPERATIONS + 1) {
            file.write(offset as u64, &[1]).unwrap();
        }
    }
    assert_eq!(faults("vm fault, a cached page", Access::Read), 0.0);
}

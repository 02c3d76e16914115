// SPDX-License-Identifier: MIT OR Apache-2.0

//! The top layer on riscv64's MMU: each CPU forks one process, and stores to its own copy.

use alloc::{boxed::Box, vec::Vec};
use board::mmu::{self, PageFault};
use board::{cpu_id, ipi, space, MAX_CPUS};
use smp_mm::vm::{format::Sv39, Access, Entered, Flush, Machine, Mmap, Vm, PAGE_SIZE};
use smp_mm::{sync::IrqMutex, BareMetal};

const FRAMES: usize = 64;

struct Board(IrqMutex<Vec<usize>, BareMetal>);

// SAFETY: the list has the frames of `run`, each once, and a flush waits for its CPUs.
unsafe impl Machine for Board {
    type Platform = BareMetal;
    type Format = Sv39;

    fn allocate_frame(&self) -> Option<usize> {
        self.0.lock().pop()
    }

    fn free_frame(&self, frame: usize) {
        self.0.lock().push(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        space::direct_map(frame)
    }

    fn flush(&self, flush: &Flush) {
        ipi::call(flush.cpus(), space::flush_all);
    }

    fn flush_local(&self, _: usize) {
        space::flush_all();
    }

    fn sync_code(&self, frame: usize) {
        space::sync_code(frame);
    }
}

static VM: Vm<Board> = Vm::new(Board(IrqMutex::new(Vec::new())), &crate::RCU, &[]);
static CURRENT: [IrqMutex<Option<Entered<Board>>, BareMetal>; MAX_CPUS] =
    [const { IrqMutex::new(None) }; MAX_CPUS];

fn page_fault(fault: &PageFault) -> bool {
    let access = if fault.access == mmu::Access::Write { Access::Write } else { Access::Read };
    let current = CURRENT[cpu_id()].lock().as_ref().map(|entered| entered.space().clone());
    current.is_some_and(|space| space.fault(fault.address, access).is_ok())
}

pub fn run() {
    let frames = space::take_frames(FRAMES).unwrap();
    VM.machine().0.lock().extend(frames.clone());
    let descriptors = Box::leak(Box::new_uninit_slice(Vm::<Board>::bytes_for(FRAMES)));
    // SAFETY: the frames are consecutive memory, and the entries are closed to user mode.
    unsafe {
        VM.add_memory(frames, descriptors).unwrap();
        VM.share_kernel_entries(space::kernel_entries()).unwrap();
    }
    mmu::set_fault_handler(page_fault);
    let parent = VM.new_space(space::USER).unwrap();
    let page = parent.mmap(Mmap::anonymous(PAGE_SIZE)).unwrap();
    parent.copy_to(page, &usize::MAX.to_ne_bytes()).unwrap();

    board::on_each_cpu(|cpu| {
        let entered = parent.fork().unwrap().enter(cpu).unwrap();
        // SAFETY: the root has the kernel's entries, and the CPU never leaves the space.
        unsafe { space::load_root(Some(entered.root())) };
        *CURRENT[cpu].lock() = Some(entered);
        assert_eq!(space::load(page), Some(usize::MAX));
        assert_eq!(space::store(page, cpu), Some(()));
    });
    board::on_each_cpu(|cpu| assert_eq!(space::load(page), Some(cpu)));
    assert_eq!(VM.usage().copies, board::cpu_count());
}

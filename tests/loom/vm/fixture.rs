// SPDX-License-Identifier: MIT OR Apache-2.0

//! A `Vm` for one schedule, with its heap and its disks. Nothing may have leaked at the end.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::{Cell, UnsafeCell};
use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::rc::Rc;
use std::sync::Arc;

use loom::sync::Mutex;
use smp_mm::sync::Rcu;
use smp_mm::vm::format::Format;
use smp_mm::vm::{self, Backing, Io, Mmap, PAGE_SIZE};

use super::machine::{Board, Cpu, Tiny, GARBAGE};
use crate::kernel::{assert_unmasked, keep, Loom};
use crate::support::{self, bounded_model, Plain};

pub type Vm = vm::Vm<Board>;
pub type Space = vm::Space<Board>;
pub type File = vm::File<Board>;

/// The program's first address. Below it is the kernel's entry, which nobody may follow.
pub const AT: usize = 16 * PAGE_SIZE;
/// The second word of that page.
pub const BESIDE: usize = AT + size_of::<usize>();
/// A page in the next leaf table.
pub const FAR: usize = AT + 4 * PAGE_SIZE;
/// A page's length, as a file has it.
pub const BLOCK: u64 = PAGE_SIZE as u64;

const FRAMES: usize = 14;

/// Gives falling addresses, so that every schedule sorts them alike, and a child comes before its
/// parent. It spoils what is freed.
struct Heap {
    memory: Box<[UnsafeCell<MaybeUninit<u8>>]>,
    left: Cell<usize>,
    blocks: Cell<usize>,
}

// SAFETY: loom runs one thread at a time.
unsafe impl Sync for Heap {}

impl Heap {
    fn new() -> Self {
        const BYTES: usize = 1 << 16;
        // SAFETY: the bytes need no value.
        let memory = unsafe { Box::new_uninit_slice(BYTES).assume_init() };
        Self { memory, left: Cell::new(BYTES), blocks: Cell::new(0) }
    }

    fn bytes(&self, len: usize) -> &'static mut [MaybeUninit<u8>] {
        self.left.set(self.left.get().checked_sub(len).expect("the heap is large enough"));
        let start = UnsafeCell::raw_get(self.memory[self.left.get()..].as_ptr());
        // SAFETY: they are given once, and the schedule ends before the heap does.
        unsafe { std::slice::from_raw_parts_mut(start, len) }
    }
}

// SAFETY: no byte is given twice.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.blocks.set(self.blocks.get() + 1);
        let room = self.bytes(layout.size() + layout.align()).as_mut_ptr();
        room.map_addr(|start| start.next_multiple_of(layout.align())).cast()
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.blocks.set(self.blocks.get() - 1);
        // SAFETY: the caller gives up the block.
        unsafe { block.write_bytes(0xdc, layout.size()) };
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        assert!(self.blocks.get() == 0 || std::thread::panicking(), "the heap has leaked");
    }
}

/// Keeps the first word of two pages. Transfers of one that are not ordered are a race.
#[derive(Default)]
pub struct Disk {
    pub blocks: [Plain; 2],
    /// Written by a resize, and when the file goes.
    inode: Plain,
    /// Whether the next transfer waits for [`complete`](Self::complete).
    pub stalls: Cell<bool>,
    pub declines: Cell<bool>,
    /// Whether the other thread runs when reclaim next asks if it may write.
    pub hesitates: Cell<bool>,
    stalled: Mutex<Option<(Io<Board>, Transfer)>>,
}

type Transfer = fn(&Plain, &Io<Board>);

// SAFETY: loom runs one thread at a time.
unsafe impl Sync for Disk {}

impl Disk {
    fn with(values: [u32; 2]) -> &'static Self {
        let disk = keep(Self::default());
        disk.blocks.iter().zip(values).for_each(|(block, value)| block.set(value));
        disk
    }

    fn start(&self, io: Io<Board>, transfer: Transfer) {
        assert_unmasked("I/O");
        if self.stalls.take() {
            *self.stalled.lock().unwrap() = Some((io, transfer));
        } else {
            transfer(&self.blocks[(io.offset() / BLOCK) as usize], &io);
            io.finish(true);
        }
    }

    /// Waits for a transfer to stall, and does it.
    pub fn complete(&self) {
        loop {
            let stalled = self.stalled.lock().unwrap().take();
            match stalled {
                Some((io, transfer)) => return self.start(io, transfer),
                None => loom::thread::yield_now(),
            }
        }
    }
}

struct Driver(&'static Disk);

impl Backing<Board> for Driver {
    fn read(&self, io: Io<Board>) {
        self.0.start(io, |block, io| io.copy_in(0, &(block.get() as usize).to_ne_bytes()));
    }

    fn write(&self, io: Io<Board>) {
        self.0.start(io, |block, io| {
            let mut word = [0; size_of::<usize>()];
            io.copy_out(0, &mut word);
            block.set(usize::from_ne_bytes(word) as u32);
        });
    }

    fn may_write(&self) -> bool {
        if self.0.hesitates.take() {
            loom::thread::yield_now();
        }
        !self.0.declines.get()
    }

    fn resize(&self, len: u64) {
        self.0.inode.increment();
        self.0.blocks.iter().skip(len.div_ceil(BLOCK) as usize).for_each(|block| block.set(0));
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.inode.increment();
    }
}

pub struct World {
    pub vm: &'static Vm,
    heap: &'static Heap,
}

/// Runs `body` under the schedules with at most `preemptions`, and returns its distinct results.
pub fn model<T: Ord + Send + 'static>(
    preemptions: usize,
    body: impl Fn(&'static World) -> T + Send + Sync + 'static,
) -> Vec<T> {
    model_in(|heap| keep(Rcu::new(heap)), preemptions, body)
}

/// As [`model`], in the RCU domain that `domain` makes.
pub fn model_in<T: Ord + Send + 'static>(
    domain: fn(&'static (dyn GlobalAlloc + Sync)) -> &'static Rcu<Loom>,
    preemptions: usize,
    body: impl Fn(&'static World) -> T + Send + Sync + 'static,
) -> Vec<T> {
    let body = Arc::new(body);
    let from_either_side = [false, true].into_iter().flat_map(|second_starts| {
        let body = Arc::clone(&body);
        SECOND_STARTS.set(second_starts);
        bounded_model(preemptions, move || {
            let world = World::new(domain);
            let result = body(world);
            assert_eq!(world.vm.usage().swap_used, 0, "a slot has leaked");
            assert_eq!(world.vm.machine().frames_in_use(), 1, "only the zero page stays");
            result
        })
    });
    BTreeSet::from_iter(from_either_side).into_iter().collect()
}

std::thread_local! {
    /// Otherwise letting the second body start would use up a preemption.
    static SECOND_STARTS: Cell<bool> = const { Cell::new(false) };
}

/// Races two bodies that share `state`.
pub fn race<S: 'static, A: 'static, B: 'static>(
    state: &Rc<S>,
    first: fn(&S) -> A,
    second: fn(&S) -> B,
) -> (A, B) {
    let mut bodies: [fn(&(Rc<S>, _, _)) -> _; 2] = [
        |(state, first, _): &(_, fn(&S) -> A, _)| (Some(first(state)), None),
        |(state, _, second): &(_, _, fn(&S) -> B)| (None, Some(second(state))),
    ];
    bodies.rotate_left(SECOND_STARTS.get().into());
    let [one, other] = support::race(&Rc::new((Rc::clone(state), first, second)), bodies);
    one.0.or(other.0).zip(one.1.or(other.1)).expect("each body has its result")
}

impl World {
    fn new(domain: fn(&'static (dyn GlobalAlloc + Sync)) -> &'static Rcu<Loom>) -> &'static Self {
        let heap = keep(Heap::new());
        let vm = keep(Vm::new(Board::new(FRAMES), domain(heap), &[]));
        // SAFETY: the frames are the board's, whose MMU is never sent to the kernel's entry.
        unsafe {
            vm.add_memory(vm.machine().frames(), heap.bytes(Vm::bytes_for(FRAMES))).unwrap();
            vm.share_kernel_entries(&[GARBAGE]).unwrap();
        }
        keep(Self { vm, heap })
    }

    /// Adds a swap device whose slots hold a stranger's data.
    pub fn add_swap(&self, slots: usize) -> &'static Disk {
        let (disk, blocks) = (Disk::with([666; 2]), self.heap.blocks.get());
        self.vm.add_swap(Driver(disk), slots).unwrap();
        // Its memory is for good.
        self.heap.blocks.set(blocks);
        disk
    }

    /// A file of `pages`, whose first words are 1 and 2.
    pub fn file(&self, pages: u64) -> (File, &'static Disk) {
        let disk = Disk::with([1, 2]);
        (self.vm.new_file(Driver(disk), pages * BLOCK).unwrap(), disk)
    }

    /// A space with `mapping` at [`AT`].
    pub fn space(&self, mapping: Mmap<'_, Board>) -> Space {
        let space = self.vm.new_space(AT..Tiny::END).unwrap();
        space.mmap(mapping.fixed(AT)).unwrap();
        space
    }

    pub fn enter(&self, space: &Space, number: usize) -> Cpu {
        Cpu::enter(self.vm.machine(), space, number)
    }

    /// CPU 0, in a space with `mapping` at [`AT`].
    pub fn program(&self, mapping: Mmap<'_, Board>) -> Cpu {
        self.enter(&self.space(mapping), 0)
    }

    /// CPU 0, which has stored 1 to its one anonymous page.
    pub fn running(&self) -> Cpu {
        let cpu = self.program(Mmap::anonymous(PAGE_SIZE));
        cpu.store(AT, 1).unwrap();
        cpu
    }

    /// CPU 1, in a fork of the space of `parent`.
    pub fn fork(&self, parent: &Cpu) -> Cpu {
        self.enter(&parent.space().fork().unwrap(), 1)
    }
}

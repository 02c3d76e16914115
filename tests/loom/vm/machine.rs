// SPDX-License-Identifier: MIT OR Apache-2.0

//! A machine with two TLBs, whose frames and tables have four words.
//!
//! A CPU holds its TLB's mutex for one access, and a flush takes that mutex, as an interrupt comes
//! between two instructions. Freeing a frame fills it with garbage, and is a race with any access or
//! walk that is not ordered before it.

use std::cell::{Cell, RefCell};
use std::mem::MaybeUninit;
use std::ops::Range;

use loom::sync::atomic::AtomicUsize;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::Mutex;
use smp_mm::vm::format::{Entry, Flags, Format, Sv39};
use smp_mm::vm::{Access, Entered, FaultError, Flush, Machine, Space, PAGE_SIZE};

use crate::kernel::{assert_unmasked, Loom};
use crate::support::Plain;

/// The number of the first frame.
const FIRST: usize = 8;
const WORDS: usize = 4;

/// As an entry of any table, it leads to a frame that does not exist.
pub const GARBAGE: usize = 0xdead << 10 | 1;

/// Sv39's entries, four to a table.
pub enum Tiny {}

impl Format for Tiny {
    const LEVELS: u32 = 3;
    const INDEX_BITS: u32 = WORDS.ilog2();
    const FRAME_BITS: u32 = Sv39::FRAME_BITS;
    const ABSENT_BITS: u32 = Sv39::ABSENT_BITS;
    const END: usize = WORDS.pow(Self::LEVELS) * PAGE_SIZE;

    fn encode_table(frame: usize) -> usize {
        Sv39::encode_table(frame)
    }

    fn decode_table(word: usize) -> Option<usize> {
        Sv39::decode_table(word)
    }

    fn encode(entry: Entry) -> usize {
        Sv39::encode(entry)
    }

    fn decode(word: usize) -> Entry {
        Sv39::decode(word)
    }
}

#[repr(C, align(4096))]
struct Memory([AtomicUsize; WORDS]);

/// Pages' numbers, with their frames and flags.
type Tlb = Vec<(usize, usize, Flags)>;

pub struct Board {
    memory: Box<[MaybeUninit<Memory>]>,
    /// 1 for a frame that is allocated.
    lives: Vec<Plain>,
    free: RefCell<Vec<usize>>,
    /// Orders the freeing of a frame before its next allocation, and nothing else.
    allocator: AtomicUsize,
    tlbs: [Mutex<Tlb>; 2],
    /// A CPU, an address and a value.
    last_store: Cell<Option<(usize, usize, usize)>>,
}

// SAFETY: loom runs one thread at a time.
unsafe impl Sync for Board {}

impl Board {
    pub fn new(frames: usize) -> Self {
        let mut memory = Box::<[Memory]>::new_uninit_slice(frames);
        for frame in &mut memory {
            let words = [GARBAGE; WORDS].map(AtomicUsize::new);
            // SAFETY: the words start the frame. Writing a `Memory` would also copy its padding.
            unsafe { frame.as_mut_ptr().cast::<[AtomicUsize; WORDS]>().write(words) };
        }
        Self {
            memory,
            lives: (0..frames).map(|_| Plain::default()).collect(),
            free: RefCell::new((FIRST..FIRST + frames).rev().collect()),
            allocator: AtomicUsize::new(0),
            tlbs: Default::default(),
            last_store: Cell::new(None),
        }
    }

    pub fn frames(&self) -> Range<usize> {
        FIRST..FIRST + self.lives.len()
    }

    pub fn frames_in_use(&self) -> usize {
        self.lives.len() - self.free.borrow().len()
    }

    fn words(&self, frame: usize) -> &[AtomicUsize; WORDS] {
        assert_eq!(self.lives[frame - FIRST].get(), 1, "frame {frame} is free");
        // SAFETY: `new` has written them.
        unsafe { &self.memory[frame - FIRST].assume_init_ref().0 }
    }

    fn walk(&self, root: usize, page: usize) -> Option<(usize, Flags)> {
        let entry = |table, level| self.words(table)[page / WORDS.pow(level) % WORDS].load(Acquire);
        let mut levels = (1..Tiny::LEVELS).rev();
        let leaf = levels.try_fold(root, |table, level| Tiny::decode_table(entry(table, level)))?;
        match Tiny::decode(entry(leaf, 0)) {
            Entry::Page { frame, flags } => Some((frame, flags)),
            _ => None,
        }
    }

    /// The word at `address`, if `tlb` has an entry that allows `access`.
    fn cached(&self, tlb: &Tlb, address: usize, access: Access) -> Option<&AtomicUsize> {
        let &(_, frame, flags) = tlb.iter().find(|entry| entry.0 == address / PAGE_SIZE)?;
        let word = || &self.words(frame)[address % PAGE_SIZE / size_of::<usize>()];
        (access != Access::Write || flags.contains(Flags::WRITE | Flags::DIRTY)).then(word)
    }
}

// SAFETY: the frames are this board's, and a flush waits for the access that is under way.
unsafe impl Machine for Board {
    type Platform = Loom;
    type Format = Tiny;

    fn allocate_frame(&self) -> Option<usize> {
        self.allocator.fetch_add(1, Acquire);
        self.free.borrow_mut().pop().inspect(|frame| self.lives[frame - FIRST].set(1))
    }

    fn free_frame(&self, frame: usize) {
        self.words(frame).iter().for_each(|word| word.store(GARBAGE, Relaxed));
        self.lives[frame - FIRST].set(0);
        self.allocator.fetch_add(1, Release);
        self.free.borrow_mut().push(frame);
    }

    fn direct_map(&self, frame: usize) -> *mut u8 {
        self.memory[frame - FIRST..].as_ptr().cast_mut().cast()
    }

    fn flush(&self, flush: &Flush) {
        assert_unmasked("a flush");
        for cpu in flush.cpus() {
            let mut tlb = self.tlbs[cpu].lock().unwrap();
            if let Some((_, address, value)) = self.last_store.get().filter(|it| it.0 == cpu) {
                self.last_store.set(None);
                self.cached(&tlb, address, Access::Write).unwrap().store(value, Relaxed);
            }
            tlb.retain(|entry| !flush.range().contains(&(entry.0 * PAGE_SIZE)));
        }
    }

    /// A fault has dropped the entry already.
    fn flush_local(&self, _: usize) {}

    /// It lets the other thread run just before an executable entry is set, with no preemption.
    fn sync_code(&self, _: usize) {
        loom::thread::yield_now();
    }
}

/// A CPU that runs a program in one space. It never sets an accessed or a dirty bit.
pub struct Cpu {
    board: &'static Board,
    number: usize,
    entered: Entered<Board>,
}

impl Cpu {
    pub fn enter(board: &'static Board, space: &Space<Board>, number: usize) -> Self {
        Self { board, number, entered: space.enter(number).unwrap() }
    }

    pub fn space(&self) -> &Space<Board> {
        self.entered.space()
    }

    /// One instruction, unless it faults.
    fn attempt<T>(
        &self,
        address: usize,
        access: Access,
        op: impl Fn(&AtomicUsize) -> T,
    ) -> Option<T> {
        let (mut tlb, page) = (self.board.tlbs[self.number].lock().unwrap(), address / PAGE_SIZE);
        if self.board.cached(&tlb, address, access).is_none() {
            tlb.retain(|entry| entry.0 != page);
            let (frame, flags) = self.board.walk(self.entered.root(), page)?;
            let is_valid = flags.contains(Flags::READ | Flags::USER | Flags::ACCESSED);
            tlb.extend(is_valid.then_some((page, frame, flags)));
        }
        self.board.cached(&tlb, address, access).map(op)
    }

    fn run<T>(
        &self,
        address: usize,
        access: Access,
        op: impl Fn(&AtomicUsize) -> T,
    ) -> Result<T, FaultError> {
        loop {
            match self.attempt(address, access, &op) {
                Some(result) => return Ok(result),
                None => self.space().fault(address, access)?,
            }
        }
    }

    /// A load whose fault is not handled.
    pub fn try_load(&self, address: usize) -> Option<usize> {
        self.attempt(address, Access::Read, |word| word.load(Relaxed))
    }

    pub fn load(&self, address: usize) -> Result<usize, FaultError> {
        self.run(address, Access::Read, |word| word.load(Relaxed))
    }

    pub fn store(&self, address: usize, value: usize) -> Result<(), FaultError> {
        self.run(address, Access::Write, |word| word.store(value, Relaxed))
    }

    /// Makes a store through the TLB at the last moment before the next flush. That takes no thread.
    pub fn store_before_flush(&self, address: usize, value: usize) {
        self.board.last_store.set(Some((self.number, address, value)));
    }

    /// The frame that the tables have for `address`.
    pub fn frame(&self, address: usize) -> Option<usize> {
        self.board.walk(self.entered.root(), address / PAGE_SIZE).map(|(frame, _)| frame)
    }
}

impl Drop for Cpu {
    fn drop(&mut self) {
        self.board.tlbs[self.number].lock().unwrap().clear();
    }
}

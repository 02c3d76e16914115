// SPDX-License-Identifier: MIT OR Apache-2.0

//! Physical memory, its allocator and the instruction cache.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::*};
use std::boxed::Box;
use std::sync::Mutex;
use std::vec::Vec;

use super::lock;
use crate::vm::PAGE_SIZE;

const WORD: usize = size_of::<usize>();
/// What a free frame is full of. As an entry it is valid in every format.
pub(super) const GARBAGE: u8 = 0xdb;
/// Where the first run starts, and how many frames are missing before the second.
const FIRST: usize = 0x8_0000;
const HOLE: usize = 0x123;

#[repr(align(4096))]
struct Bytes([AtomicUsize; PAGE_SIZE / WORD]);

#[derive(Default)]
struct State {
    allocated: AtomicBool,
    /// How often it has been freed.
    life: AtomicUsize,
    /// The [`Held`]s of it.
    holders: AtomicUsize,
    /// What instruction fetch sees, from the first fetch until the code is synchronised.
    code: Mutex<Option<Box<[u8; PAGE_SIZE]>>>,
}

pub(super) struct Memory {
    bytes: &'static [Bytes],
    states: &'static [State],
    free: Mutex<Vec<usize>>,
    freed_in_use: AtomicUsize,
}

/// A frame as a CPU has cached it.
pub(super) struct Held {
    bytes: &'static Bytes,
    state: &'static State,
    life: usize,
}

impl Memory {
    pub(super) fn new(frames: usize) -> Self {
        let garbage = || {
            Bytes(
                [const { AtomicUsize::new(usize::from_ne_bytes([GARBAGE; WORD])) };
                    PAGE_SIZE / WORD],
            )
        };
        let bytes = (0..frames).map(|_| garbage()).collect::<Vec<_>>().leak();
        let states = (0..frames).map(|_| State::default()).collect::<Vec<_>>().leak();
        let memory =
            Self { bytes, states, free: Mutex::default(), freed_in_use: AtomicUsize::new(0) };
        lock(&memory.free).extend(memory.runs().into_iter().flatten().rev());
        memory
    }

    pub(super) fn runs(&self) -> [Range<usize>; 2] {
        let split = FIRST + self.bytes.len() / 2;
        [FIRST..split, split + HOLE..FIRST + HOLE + self.bytes.len()]
    }

    fn index(&self, frame: usize) -> usize {
        let [low, high] = self.runs();
        assert!(
            low.contains(&frame) || high.contains(&frame),
            "machine check: there is no frame {frame:#x}"
        );
        frame - FIRST - if frame < low.end { 0 } else { HOLE }
    }

    /// It reaches the rest of the frame's run too.
    pub(super) fn pointer(&self, frame: usize) -> *mut u8 {
        self.bytes[self.index(frame)..].as_ptr().cast_mut().cast()
    }

    pub(super) fn allocate(&self) -> Option<usize> {
        let frame = lock(&self.free).pop()?;
        self.states[self.index(frame)].allocated.store(true, Relaxed);
        Some(frame)
    }

    pub(super) fn free(&self, frame: usize) {
        let state = &self.states[self.index(frame)];
        assert!(
            state.allocated.swap(false, Relaxed),
            "machine check: frame {frame:#x} is freed twice"
        );
        state.life.fetch_add(1, Relaxed);
        if state.holders.load(Relaxed) != 0 {
            self.freed_in_use.fetch_add(1, Relaxed);
        }
        // SAFETY: the frame is in `bytes`, and its last owner has given it up. The plain write lets
        // ThreadSanitizer report anyone who has not.
        unsafe { self.pointer(frame).write_bytes(GARBAGE, PAGE_SIZE) };
        lock(&self.free).push(frame);
    }

    pub(super) fn hold(&self, frame: usize) -> Held {
        let index = self.index(frame);
        let state = &self.states[index];
        state.holders.fetch_add(1, Relaxed);
        Held { bytes: &self.bytes[index], state, life: state.life.load(Relaxed) }
    }

    pub(super) fn sync_code(&self, frame: usize) {
        *lock(&self.states[self.index(frame)].code) = None;
    }

    pub(super) fn free_frames(&self) -> usize {
        lock(&self.free).len()
    }

    pub(super) fn freed_in_use(&self) -> usize {
        self.freed_in_use.load(Relaxed)
    }
}

/// Each word that `len` bytes at `at` touch: its index, the bytes of it, and how many came before.
fn words(at: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    (at / WORD..(at + len).div_ceil(WORD)).map(move |index| {
        let (start, end) = (at.max(index * WORD), (at + len).min((index + 1) * WORD));
        (index, start - index * WORD..end - index * WORD, start - at)
    })
}

impl Held {
    /// Whether the frame has been freed since it was cached.
    pub(super) fn is_stale(&self) -> bool {
        self.state.life.load(Relaxed) != self.life
    }

    pub(super) fn read(&self, at: usize, to: &mut [u8]) {
        if self.is_stale() {
            return to.fill(GARBAGE);
        }
        for (index, part, done) in words(at, to.len()) {
            let word = self.bytes.0[index].load(Relaxed).to_ne_bytes();
            match to[done..].first_chunk_mut() {
                Some(whole) if part.start == 0 => *whole = word,
                _ => to[done..][..part.len()].copy_from_slice(&word[part]),
            }
        }
    }

    pub(super) fn write(&self, at: usize, from: &[u8]) {
        if self.is_stale() {
            return;
        }
        for (index, part, done) in words(at, from.len()) {
            _ = self.bytes.0[index].fetch_update(Relaxed, Relaxed, |old| {
                let mut word = old.to_ne_bytes();
                word[part.clone()].copy_from_slice(&from[done..][..part.len()]);
                Some(usize::from_ne_bytes(word))
            });
        }
    }

    pub(super) fn fetch(&self, at: usize, to: &mut [u8]) {
        let mut code = lock(&self.state.code);
        let code = code.get_or_insert_with(|| {
            let mut code = Box::new([0; PAGE_SIZE]);
            self.read(0, &mut *code);
            code
        });
        to.copy_from_slice(&code[at..][..to.len()]);
    }

    /// Entry `index`, if the frame is a table of `1 << bits`.
    pub(super) fn entry(&self, bits: u32, index: usize) -> usize {
        // Acquire: pairs with the release that made the entry, as a walk's dependent loads do.
        match self.narrow(bits, index) {
            Some(entry) => entry.load(Acquire) as usize,
            None => self.bytes.0[index].load(Acquire),
        }
    }

    /// Replaces that entry, if it is still `old`.
    pub(super) fn exchange(&self, bits: u32, index: usize, old: usize, new: usize) -> bool {
        match self.narrow(bits, index) {
            Some(entry) => entry.compare_exchange(old as u32, new as u32, Relaxed, Relaxed).is_ok(),
            None => self.bytes.0[index].compare_exchange(old, new, Relaxed, Relaxed).is_ok(),
        }
    }

    fn narrow(&self, bits: u32, index: usize) -> Option<&AtomicU32> {
        let entries = core::ptr::from_ref(self.bytes).cast::<[AtomicU32; PAGE_SIZE / 4]>();
        // SAFETY: the types have one size, and all use such a table's entries at this width.
        (PAGE_SIZE >> bits == 4).then(|| unsafe { &(*entries)[index] })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.state.holders.fetch_sub(1, Relaxed);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Frames: their descriptors, and their bytes in the direct map.
//!
//! A program or a device may write a frame at any time, so its bytes are reached as relaxed atomic
//! words.

use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Range;
use core::{ptr, slice};

use super::heap::{carve, room_for};
use super::{Machine, Vm, PAGE_SIZE};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{AtomicPtr, AtomicU32, AtomicUsize, MODELLED};
use crate::page::{FrameTable, Frames, Kernel, LockedPage, Page, PageHandle};

const WORD: usize = size_of::<usize>();
/// The words of a frame that are cleared and copied. A model follows only the first few.
const WORDS: usize = if MODELLED { 4 } else { PAGE_SIZE / WORD };

pub(super) type Handle<M> = PageHandle<Pages<M>>;
pub(super) type Locked<M> = LockedPage<Pages<M>>;

/// The layer, as the kernel of the layers below.
pub(super) struct Pages<M: Machine>(&'static Vm<M>);

impl<M: Machine> Kernel for Pages<M> {
    type Platform = M::Platform;
    type PageData = Data;

    #[inline]
    fn release(&self, frames: Frames) {
        self.0.machine.free_frame(frames.pfn());
    }
}

/// The layer's part of a descriptor. `table` and `anon` give the words their meaning.
pub(super) struct Data {
    pub(super) state: AtomicU32,
    /// The number of another frame.
    pub(super) link: AtomicU32,
}

/// What does not fit the descriptor. Neighbours share its line, so no common fault writes it.
pub(super) struct Side {
    pub(super) owner: AtomicPtr<()>,
    pub(super) address: AtomicUsize,
}

/// Consecutive frames.
pub(super) struct Run<M: Machine> {
    table: FrameTable<Pages<M>>,
    first: usize,
    pages: &'static [Page<Pages<M>>],
    sides: &'static [Side],
    /// Invariant: the frames are mapped from here, for good.
    memory: *mut u8,
}

// SAFETY: the pointer is to memory that any CPU may use.
unsafe impl<M: Machine> Sync for Run<M> {}

impl<M: Machine> Run<M> {
    pub(super) const fn bytes_for(frames: usize) -> usize {
        let arrays = room_for::<Page<Pages<M>>>(frames).saturating_add(room_for::<Side>(frames));
        arrays.saturating_add(room_for::<Self>(1))
    }

    /// # Safety
    ///
    /// As [`Vm::add_memory`].
    pub(super) unsafe fn build(
        vm: &'static Vm<M>,
        frames: Range<usize>,
        mut room: &'static mut [MaybeUninit<u8>],
    ) -> &'static Self {
        let data = || Data { state: AtomicU32::new(0), link: AtomicU32::new(0) };
        let side = || Side { owner: AtomicPtr::new(ptr::null_mut()), address: AtomicUsize::new(0) };
        let pages = &*carve(&mut room, frames.len(), || Page::new(data()));
        let sides = &*carve(&mut room, frames.len(), side);
        let (first, memory) = (frames.start, vm.machine.direct_map(frames.start));
        let table = || FrameTable::new(Pages(vm), first, pages);
        &carve(&mut room, 1, || Self { table: table(), first, pages, sides, memory })[0]
    }

    pub(super) fn frames(&self) -> Range<usize> {
        self.table.pfns()
    }

    #[inline]
    pub(super) fn frame(&'static self, number: usize) -> Option<Frame<M>> {
        let index = number.wrapping_sub(self.first);
        (index < self.pages.len()).then_some(Frame { run: self, index })
    }
}

/// Names a frame of a run. It keeps nothing alive: whoever uses the bytes has a reference to the
/// page, or a locked entry that has one.
pub(super) struct Frame<M: Machine> {
    run: &'static Run<M>,
    /// Invariant: it is within the run.
    index: usize,
}

impl<M: Machine> Clone for Frame<M> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M: Machine> Copy for Frame<M> {}

impl<M: Machine> Frame<M> {
    #[inline]
    pub(super) fn vm(self) -> &'static Vm<M> {
        self.run.table.kernel().0
    }

    #[inline]
    pub(super) fn number(self) -> usize {
        self.run.first + self.index
    }

    /// As [`Vm::frame`], for one that is likely to be in the same run.
    #[inline(always)]
    pub(super) fn near(self, number: usize) -> Self {
        self.run.frame(number).unwrap_or_else(|| self.vm().search(number))
    }

    #[inline(always)]
    fn descriptor(self) -> &'static Page<Pages<M>> {
        // SAFETY: the invariant.
        unsafe { self.run.pages.get_unchecked(self.index) }
    }

    #[inline]
    pub(super) fn data(self) -> &'static Data {
        // SAFETY: the handle is never dropped, and only leads to the data. That lasts for good, and
        // this layer never lends it mutably.
        unsafe {
            let page = ManuallyDrop::new(PageHandle::adopt(self.descriptor()));
            &*ptr::from_ref(page.data())
        }
    }

    #[inline]
    pub(super) fn side(self) -> &'static Side {
        &self.run.sides[self.index]
    }

    /// Starts a page on a frame that the machine has just given.
    #[inline(always)]
    pub(super) fn claim(self) -> Handle<M> {
        self.data().state.store(0, Relaxed);
        self.run.table.claim(self.number(), 0).expect("Machine misuse: the frame is in use")
    }

    /// The page that is on the frame just now.
    pub(super) fn page(self) -> Option<Handle<M>> {
        self.run.table.get(self.number()).ok()
    }

    /// # Safety
    ///
    /// The caller hands over a reference to the frame's page.
    #[inline]
    pub(super) unsafe fn adopt(self) -> Handle<M> {
        // SAFETY: the caller's contract.
        unsafe { PageHandle::adopt(self.descriptor()) }
    }

    #[inline]
    pub(super) fn as_ptr(self) -> *mut u8 {
        self.run.memory.wrapping_add(self.index * PAGE_SIZE)
    }

    #[inline]
    fn words(self) -> &'static [AtomicUsize] {
        // SAFETY: the two invariants. Others use the words only atomically.
        unsafe { slice::from_raw_parts(self.as_ptr().cast(), WORDS) }
    }

    /// Fills a frame that is being set up, which nothing else reads or writes, with zeros.
    #[inline]
    pub(super) fn clear(self) {
        if MODELLED {
            return self.words().iter().for_each(|word| word.store(0, Relaxed));
        }
        // SAFETY: the frame is mapped, and only the caller uses it.
        unsafe { self.as_ptr().write_bytes(0, PAGE_SIZE) };
    }

    #[inline(never)]
    pub(super) fn copy_page(self, from: Self) {
        for (to, from) in self.words().chunks_exact(4).zip(from.words().chunks_exact(4)) {
            (0..4).for_each(|i| to[i].store(from[i].load(Relaxed), Relaxed));
        }
    }

    /// The words from the one that has the byte at `at`.
    #[inline]
    fn words_from(self, at: usize) -> slice::Iter<'static, AtomicUsize> {
        self.words().get(at / WORD..).unwrap_or_default().iter()
    }

    pub(super) fn read(self, at: usize, to: &mut [u8]) {
        let whole = whole_words(at, to.len());
        let (to, tail) = to.split_at_mut(whole.end);
        let (head, to) = to.split_at_mut(whole.start);
        for (to, word) in to.chunks_exact_mut(WORD).zip(self.words_from(at + whole.start)) {
            to.copy_from_slice(&word.load(Relaxed).to_ne_bytes());
        }
        for (at, to) in [(at, head), (at + whole.end, tail)] {
            if let Some(word) = self.words_from(at).next().filter(|_| !to.is_empty()) {
                to.copy_from_slice(&word.load(Relaxed).to_ne_bytes()[at % WORD..][..to.len()]);
            }
        }
    }

    pub(super) fn write(self, at: usize, from: &[u8]) {
        let whole = whole_words(at, from.len());
        self.write_part(at, &from[..whole.start]);
        let words = self.words_from(at + whole.start);
        for (from, word) in from[whole.clone()].chunks_exact(WORD).zip(words) {
            word.store(usize::from_ne_bytes(from.try_into().expect("it is a word")), Relaxed);
        }
        self.write_part(at + whole.end, &from[whole.end..]);
    }

    /// Writes less than a word, and loses no racing store to the rest of it.
    #[inline]
    fn write_part(self, at: usize, from: &[u8]) {
        let with = |old: usize| {
            let mut new = old.to_ne_bytes();
            new[at % WORD..][..from.len()].copy_from_slice(from);
            Some(usize::from_ne_bytes(new))
        };
        if let Some(word) = self.words_from(at).next().filter(|_| !from.is_empty()) {
            let _ = word.fetch_update(Relaxed, Relaxed, with);
        }
    }

    /// Zeroes the bytes from `at` on.
    pub(super) fn clear_from(self, at: usize) {
        let head = whole_words(at, PAGE_SIZE - at).start;
        self.write_part(at, &[0; WORD][..head]);
        self.words_from(at + head).for_each(|word| word.store(0, Relaxed));
    }

    /// Copies `len` bytes from `from_at` in `from` to `at`.
    pub(super) fn copy(self, at: usize, from: Self, from_at: usize, len: usize) {
        let mut buffer = [0; 256];
        for done in (0..len).step_by(buffer.len()) {
            let part = &mut buffer[..(len - done).min(256)];
            from.read(from_at + done, part);
            self.write(at + done, part);
        }
    }
}

/// Which of the `len` bytes from `at` in a page fill whole words. Those before them are in one
/// word, and so are those after.
#[inline]
fn whole_words(at: usize, len: usize) -> Range<usize> {
    assert!(at <= PAGE_SIZE && len <= PAGE_SIZE - at, "vm misuse: the bytes pass the page's end");
    let head = (at.wrapping_neg() % WORD).min(len);
    head..len - (len - head) % WORD
}

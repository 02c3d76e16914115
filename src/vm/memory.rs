// SPDX-License-Identifier: MIT OR Apache-2.0

//! The [`Vm`] itself: setting it up, and getting frames from it.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::{fmt, ptr};

use super::file::Files;
use super::format::Format;
use super::frame::{Frame, Handle, Pages, Run};
use super::io::Reads;
use super::lock::Lock;
use super::rmap::Families;
use super::swap::Swap;
use super::table::entries;
use super::usage::Events;
use super::{Backing, Error, Machine};
use crate::arch::atomic::Ordering::Relaxed;
use crate::arch::atomic::{const_fn, AtomicPtr, AtomicUsize};
use crate::arch::{smp_load_acquire, smp_store_release};
use crate::lru::{History, Lru};
use crate::sync::{array_of, Line, Rcu};

const MAX_RUNS: usize = 16;

/// Nothing, or a reference that is set once.
pub(super) struct Once<T: 'static>(AtomicPtr<T>, PhantomData<&'static T>);

impl<T> Once<T> {
    const_fn! {
        const fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
        }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&'static T> {
        // Acquire: pairs with the release in `set`.
        // SAFETY: only `set` stores a pointer.
        unsafe { smp_load_acquire(&self.0).as_ref() }
    }

    fn set(&self, value: &'static T) {
        // Release: pairs with the acquire in `get`.
        smp_store_release(&self.0, ptr::from_ref(value).cast_mut());
    }
}

/// A machine's virtual memory: its frames, its swap and their LRU. It makes spaces and files.
///
/// It is used through a `&'static`, and takes about 21 KiB.
pub struct Vm<M: Machine> {
    pub(super) machine: M,
    pub(super) rcu: &'static Rcu<M::Platform>,
    pub(super) lru: Lru<Pages<M>>,
    runs: [Once<Run<M>>; MAX_RUNS],
    pub(super) swap: Once<Swap<M>>,
    /// The number of the zero page's frame, from before the first space.
    zero: AtomicUsize,
    /// The kernel's top-level entries. The lock also covers adding a run, swap or the zero page.
    setup: Line<Lock<&'static [usize], M::Platform>>,
    pub(super) families: Line<Families<M>>,
    pub(super) files: Line<Files<M>>,
    pub(super) reads: Line<Reads>,
    pub(super) events: Events,
}

impl<M: Machine> Vm<M> {
    const_fn! {
        /// A `Vm` with no memory yet. Its heap is that of `rcu`, and `history` has an element for
        /// each frame that it will have; any length is safe.
        pub const fn new(
            machine: M,
            rcu: &'static Rcu<M::Platform>,
            history: &'static [History],
        ) -> Self {
            Self {
                machine,
                rcu,
                lru: Lru::adaptive(history),
                runs: array_of![Once::new(); MAX_RUNS],
                swap: Once::new(),
                zero: AtomicUsize::new(usize::MAX),
                setup: Line(Lock::new(&[])),
                families: Line(Families::new()),
                files: Line(Files::new()),
                reads: Line(Reads::new()),
                events: Events::new(),
            }
        }
    }

    /// The machine that it was made with.
    #[inline]
    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// How many bytes, at any alignment, [`add_memory`](Self::add_memory) needs for a run of `frames`.
    pub const fn bytes_for(frames: usize) -> usize {
        Run::<M>::bytes_for(frames)
    }

    /// Adds a run of frames that the machine may then give, with their descriptors in `memory`.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`] if the run is empty, a number is too high for 32 bits or for the format,
    ///   or `memory` is shorter than [`bytes_for`](Self::bytes_for) says.
    /// - [`Error::Exists`] if it overlaps another; [`Error::NoRoom`] if there are 16.
    ///
    /// # Safety
    ///
    /// The frames are memory, and follow each other from where [`Machine::direct_map`] puts the
    /// first, which is aligned to a page.
    pub unsafe fn add_memory(
        &'static self,
        frames: Range<usize>,
        memory: &'static mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        let too_high = frames.end as u64 > 1 << M::Format::FRAME_BITS.min(32);
        if frames.is_empty() || too_high || memory.len() < Self::bytes_for(frames.len()) {
            return Err(Error::Invalid);
        }
        let _setup = self.setup.write();
        if self.runs().any(|run| run.frames().start < frames.end && frames.start < run.frames().end)
        {
            return Err(Error::Exists);
        }
        let place = self.runs.get(self.runs().count()).ok_or(Error::NoRoom)?;
        // SAFETY: the caller's contract.
        place.set(unsafe { Run::build(self, frames, memory) });
        Ok(())
    }

    /// Gives anonymous memory a device of `slots` pages to be swapped to, for good.
    ///
    /// It takes 25 KiB and 14 bytes a slot from the heap now, so that swapping needs none later.
    ///
    /// # Errors
    ///
    /// [`Error::Exists`] if there is one already; [`Error::Invalid`] for no slots, or 2^30 or more;
    /// [`Error::OutOfMemory`].
    #[doc(alias = "swapon")]
    pub fn add_swap(&'static self, device: impl Backing<M>, slots: usize) -> Result<(), Error> {
        let _setup = self.setup.write();
        if self.swap.get().is_some() {
            return Err(Error::Exists);
        }
        Swap::new(self.rcu, device, slots).map(|swap| self.swap.set(swap))
    }

    /// Gives every later [`new_space`](Self::new_space), and its forks, the words of `entries` that
    /// are not zero in its top-level table. The layer never follows them. The tables below them may
    /// change, but not the words themselves, so pass a copy of a root that is in use.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if there are more than a table has.
    ///
    /// # Safety
    ///
    /// They are valid for good, and give a program no access that it must not have.
    pub unsafe fn share_kernel_entries(&self, entries: &'static [usize]) -> Result<(), Error> {
        if entries.len() > self::entries::<M>() {
            return Err(Error::Invalid);
        }
        *self.setup.write() = entries;
        Ok(())
    }

    /// Makes sure of the zero page, and returns the kernel's entries.
    pub(super) fn prepare_space(&'static self) -> Result<&'static [usize], Error> {
        let entries = self.setup.write();
        if self.zero_frame() == usize::MAX {
            let frame = self.allocate_frame(None)?;
            frame.clear();
            self.zero.store(frame.number(), Relaxed);
        }
        Ok(*entries)
    }

    #[inline]
    pub(super) fn zero_frame(&self) -> usize {
        self.zero.load(Relaxed)
    }

    #[inline]
    fn runs(&self) -> impl Iterator<Item = &'static Run<M>> + '_ {
        self.runs.iter().map_while(Once::get)
    }

    /// How many frames to reclaim or read ahead at once: `most`, or fewer on a small machine.
    pub(super) fn batch(&self, most: usize) -> usize {
        (self.runs().map(|run| run.frames().len()).sum::<usize>() / 16).clamp(1, most)
    }

    #[inline]
    pub(super) fn find_frame(&self, number: usize) -> Option<Frame<M>> {
        self.runs().find_map(|run| run.frame(number))
    }

    /// A frame that the machine has given.
    #[inline(always)]
    pub(super) fn frame(&self, number: usize) -> Frame<M> {
        self.runs[0].get().and_then(|run| run.frame(number)).unwrap_or_else(|| self.search(number))
    }

    /// As [`frame`](Self::frame), for one that is not in the likeliest run.
    #[cold]
    #[inline(never)]
    pub(super) fn search(&self, number: usize) -> Frame<M> {
        self.find_frame(number).expect("Machine misuse: the frame is in no run")
    }

    /// A frame that is free already.
    #[inline(always)]
    pub(super) fn take_frame(&self) -> Option<Frame<M>> {
        self.machine.allocate_frame().map(|number| self.frame(number))
    }

    #[inline(always)]
    pub(super) fn frame_of(&self, page: &Handle<M>) -> Frame<M> {
        self.frame(page.pfn())
    }
}

impl<M: Machine> fmt::Debug for Vm<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vm").field("lru", &self.lru).finish_non_exhaustive()
    }
}

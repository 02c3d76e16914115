// SPDX-License-Identifier: MIT OR Apache-2.0

//! A table whose size is known only at boot.

use core::mem::MaybeUninit;
use core::ops::Range;
use core::slice;

use super::{FrameError, FrameTable, Kernel, Page};

impl<K: Kernel> FrameTable<K> {
    /// How many bytes, at any alignment, [`build_in`](Self::build_in) needs for `frames` frames. It
    /// is `usize::MAX` if no memory is large enough.
    pub const fn bytes_for(frames: usize) -> usize {
        let fixed = size_of::<Self>() + align_of::<Self>() + align_of::<Page<K>>();
        frames.saturating_mul(size_of::<Page<K>>()).saturating_add(fixed)
    }

    /// Builds a table for the frames `pfns` in `memory`, with no heap. `data` gives the kernel's
    /// data for each frame number.
    ///
    /// # Errors
    ///
    /// [`OutOfBounds`](FrameError::OutOfBounds) if the range is reversed, or `memory` is shorter
    /// than [`bytes_for`](Self::bytes_for) says.
    pub fn build_in(
        memory: &'static mut [MaybeUninit<u8>],
        kernel: K,
        pfns: Range<usize>,
        mut data: impl FnMut(usize) -> K::PageData,
    ) -> Result<&'static Self, FrameError> {
        let frames = pfns.end.checked_sub(pfns.start);
        let frames = frames.filter(|&frames| Self::bytes_for(frames) <= memory.len());
        let (pages, rest) = carve::<Page<K>>(memory, frames.ok_or(FrameError::OutOfBounds)?);
        for (page, pfn) in pages.iter_mut().zip(pfns.clone()) {
            page.write(Page::new(data(pfn)));
        }
        // SAFETY: the loop has written every descriptor, and the memory is ours for good.
        let pages = unsafe { slice::from_raw_parts(pages.as_ptr().cast(), pages.len()) };
        Ok(carve::<Self>(rest, 1).0[0].write(Self::new(kernel, pfns.start, pages)))
    }
}

/// Splits room for `len` values off the front of `memory`, which is long enough.
fn carve<T>(
    memory: &'static mut [MaybeUninit<u8>],
    len: usize,
) -> (&'static mut [MaybeUninit<T>], &'static mut [MaybeUninit<u8>]) {
    let padding = memory.as_ptr().addr().wrapping_neg() % align_of::<T>();
    let (room, rest) = memory[padding..].split_at_mut(len * size_of::<T>());
    // SAFETY: the room is ours, aligned and of that size, and any bytes are a `MaybeUninit`.
    (unsafe { slice::from_raw_parts_mut(room.as_mut_ptr().cast(), len) }, rest)
}

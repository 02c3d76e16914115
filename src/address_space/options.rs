// SPDX-License-Identifier: MIT OR Apache-2.0

//! The shape of a space, and where in it to place a mapping.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::tree::{Reader, GRAIN};
use super::Error;

/// The bounds, page size and VMA limit of an [`AddressSpace`](super::AddressSpace).
///
/// ```
/// use smp_mm::address_space::Options;
///
/// const USER: Options = Options::new().bounds(0x1_0000..0x8000_0000).page_size(0x4000);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    start: usize,
    end: usize,
    page_size: usize,
    pub(super) max_vmas: usize,
}

impl Options {
    /// Every page but the highest, whose end would wrap; 4 KiB pages; 65,530 VMAs.
    pub const fn new() -> Self {
        Self { start: 0, end: usize::MAX, page_size: 4096, max_vmas: 65_530 }
    }

    /// Admits only the whole pages in `bounds`.
    pub const fn bounds(self, bounds: Range<usize>) -> Self {
        Self { start: bounds.start, end: bounds.end, ..self }
    }

    /// Requires addresses and lengths to be multiples of `page_size`.
    ///
    /// # Panics
    ///
    /// Unless it is a power of two, and 16 or more.
    pub const fn page_size(self, page_size: usize) -> Self {
        assert!(
            page_size.is_power_of_two() && page_size >= GRAIN,
            "AddressSpace misuse: the page size must be a power of two, and 16 or more"
        );
        Self { page_size, ..self }
    }

    /// Limits the number of VMAs.
    #[doc(alias = "max_map_count")]
    pub const fn max_vmas(self, max_vmas: usize) -> Self {
        Self { max_vmas, ..self }
    }

    /// The range of `len` bytes at `start`, if the space can hold it.
    #[inline]
    pub(super) fn range(&self, start: usize, len: usize) -> Result<Range<usize>, Error> {
        if len == 0 {
            return Err(Error::Empty);
        }
        self.area(start, len)
    }

    /// As [`range`](Self::range), but it may be empty.
    #[inline]
    pub(super) fn area(&self, start: usize, len: usize) -> Result<Range<usize>, Error> {
        self.check_aligned(start | len)?;
        let end = start.checked_add(len).ok_or(Error::Wrapping)?;
        if start < self.start || end > self.end {
            return Err(Error::OutOfBounds);
        }
        Ok(start..end)
    }

    #[inline]
    fn check_aligned(&self, bytes: usize) -> Result<(), Error> {
        (bytes & (self.page_size - 1) == 0).then_some(()).ok_or(Error::Misaligned)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

/// Where to look for a free range.
///
/// ```
/// use smp_mm::address_space::Placement;
///
/// const HUGE: Placement = Placement::new().within(0..0x7000_0000).align(2 << 20).top_down();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[doc(alias = "vm_unmapped_area_info")]
pub struct Placement {
    start: usize,
    end: usize,
    align: usize,
    top_down: bool,
}

impl Placement {
    /// The lowest free pages of the whole space.
    pub const fn new() -> Self {
        Self { start: 0, end: usize::MAX, align: 1, top_down: false }
    }

    /// Looks only in `window`.
    pub const fn within(self, window: Range<usize>) -> Self {
        Self { start: window.start, end: window.end, ..self }
    }

    /// Starts the range at a multiple of `align`, a power of two.
    pub const fn align(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Takes the highest free range, not the lowest.
    pub const fn top_down(self) -> Self {
        Self { top_down: true, ..self }
    }

    /// Finds `len` free bytes in `tree`. A range in the gap at an address ends at or below the
    /// `ceiling` of that address.
    pub(super) fn search(
        &self,
        options: &Options,
        tree: Reader<'_>,
        len: usize,
        ceiling: &dyn Fn(usize) -> usize,
    ) -> Result<usize, Error> {
        if len == 0 {
            return Err(Error::Empty);
        }
        options.check_aligned(len)?;
        if !self.align.is_power_of_two() {
            return Err(Error::Misaligned);
        }
        let align = self.align.max(options.page_size);
        let fit = |gap: Range<usize>| {
            let highest = gap.end.min(ceiling(gap.start)).checked_sub(len)?;
            let near = if self.top_down { highest } else { gap.start.checked_add(align - 1)? };
            Some(near & !(align - 1)).filter(|start| (gap.start..=highest).contains(start))
        };
        let window = self.start.max(options.start)..self.end.min(options.end);
        let search = |least| tree.find_gap(window.clone(), least, self.top_down, &fit);
        let always_fits = len.checked_add(align - options.page_size);
        always_fits.and_then(search).or_else(|| search(len)).ok_or(Error::NoSpace)
    }
}

impl Default for Placement {
    fn default() -> Self {
        Self::new()
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A space whose data is plain, over a heap that spoils what is freed. Addresses are in pages.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;
use std::sync::Mutex;

use smp_mm::address_space::{AddressSpace, Error, Mapping, VmaGuard, WriteGuard};
use smp_mm::sync::Rcu;

use crate::kernel::{keep, Loom};
use crate::support::Plain;

pub const PAGE: usize = 4096;

pub type Space = AddressSpace<Prot, Loom>;
pub type Writer<'a> = WriteGuard<'a, Prot, Loom>;

/// A VMA's first page, the page after it, and its protection.
pub type Seen = (usize, usize, u32);

/// A protection. Every change to its VMA writes it, so a fault that overlaps one is a race.
pub struct Prot(Plain);

impl Prot {
    fn new(prot: u32) -> Self {
        let plain = Plain::default();
        plain.set(prot);
        Self(plain)
    }

    /// Stands for clearing the page tables.
    pub fn spoil(&self) {
        self.0.set(0);
    }
}

impl Mapping for Prot {
    fn split(&self, _: usize) -> Result<Self, Error> {
        self.0.set(self.0.get());
        Ok(Self::new(self.0.get()))
    }

    fn can_merge(&self, _: usize, next: &Self) -> bool {
        self.0.get() == next.0.get()
    }

    fn merge(&mut self, next: Self) {
        self.0.set(next.0.get());
        next.0.set(0);
    }
}

/// Overwrites a freed block and keeps it, so that loom fails on any later use of an atomic in it.
#[derive(Default)]
pub struct Quarantine(Mutex<Vec<(usize, Layout)>>);

impl Quarantine {
    /// How many blocks have been freed.
    pub fn freed(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}

// SAFETY: each block is the system allocator's, and is not handed out again.
unsafe impl GlobalAlloc for Quarantine {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up the block.
        unsafe { block.write_bytes(0xdb, layout.size()) };
        self.0.lock().unwrap().push((block.expose_provenance(), layout));
    }
}

impl Drop for Quarantine {
    fn drop(&mut self) {
        for (block, layout) in self.0.get_mut().unwrap().drain(..) {
            // SAFETY: `dealloc` got the block with this layout, and kept it.
            unsafe { System.dealloc(std::ptr::with_exposed_provenance_mut(block), layout) };
        }
    }
}

/// A space in which one write section has mapped each of `vmas`: its pages and its protection.
pub fn space(vmas: impl IntoIterator<Item = (Range<usize>, u32)>) -> &'static Space {
    space_on(keep(Quarantine::default()), vmas)
}

/// A space that counts by CPU. In a smaller one, a fault's fence for counting would hide the stamp's
/// orderings.
pub fn large_space() -> &'static Space {
    space([(0..1, 1), (2..3, 1), (4..5, 1)])
}

/// As [`space`], with memory from `heap`.
pub fn space_on(
    heap: &'static Quarantine,
    vmas: impl IntoIterator<Item = (Range<usize>, u32)>,
) -> &'static Space {
    let space = keep(Space::new(keep(Rcu::new(heap))));
    let mut writer = space.write();
    vmas.into_iter().for_each(|(pages, prot)| map(&mut writer, pages, prot));
    space
}

pub fn map(writer: &mut Writer<'_>, pages: Range<usize>, prot: u32) {
    writer.map(pages.start * PAGE, pages.len() * PAGE, Prot::new(prot)).unwrap();
}

pub fn unmap(writer: &mut Writer<'_>, pages: Range<usize>) -> Result<(), Error> {
    writer.unmap(pages.start * PAGE, pages.len() * PAGE, |_, prot| prot.spoil())
}

pub fn protect(writer: &mut Writer<'_>, pages: Range<usize>, prot: u32) -> Result<(), Error> {
    writer.modify(pages.start * PAGE, pages.len() * PAGE, |_, old| old.0.set(prot))
}

/// Reads a VMA, which must cover `page`.
pub fn seen(vma: &VmaGuard<'_, Prot, Loom>, page: usize) -> Seen {
    assert!(vma.range().contains(&(page * PAGE)), "the fault has the wrong VMA");
    (vma.range().start / PAGE, vma.range().end / PAGE, vma.0.get())
}

/// What a fault on `page` finds.
pub fn fault(space: &Space, page: usize) -> Option<Seen> {
    let vma = space.fault(page * PAGE).inspect_err(|&error| assert_eq!(error, Error::Unmapped));
    vma.ok().map(|vma| seen(&vma, page))
}

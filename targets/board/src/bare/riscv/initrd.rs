// SPDX-License-Identifier: MIT OR Apache-2.0

//! The initial RAM disk, through which riscv64 gets a program: QEMU 7.2 refuses `-fw_cfg` here.

use alloc::vec::Vec;
use core::{ptr, slice};
use fdt::Fdt;
use spin::Once;

static PROGRAM: Once<&[u8]> = Once::new();

/// Moves the disk, if there is one, from the middle of memory to just below `end`, so that the heap
/// is in one piece. Returns where free memory now ends.
///
/// # Safety
///
/// The tree is the loader's, and nothing else uses the memory from the disk to `end`.
pub unsafe fn set_aside(tree: &Fdt<'_>, end: usize) -> usize {
    let bound = |name: &str| tree.find_node("/chosen")?.property(name)?.as_usize();
    let Some((from, last)) = bound("linux,initrd-start").zip(bound("linux,initrd-end")) else {
        return end;
    };
    assert!(last <= end, "the program does not fit in memory");
    let (len, to) = (last - from, end - (last - from));
    let [from, place] = [from, to].map(ptr::with_exposed_provenance_mut::<u8>);
    // SAFETY: the caller's contract. The heap never gets these bytes.
    PROGRAM.call_once(|| unsafe {
        from.copy_to(place, len);
        slice::from_raw_parts(place, len)
    });
    to
}

/// The file that the runner's `--program` names.
pub fn program() -> Option<Vec<u8>> {
    PROGRAM.get().map(|bytes| bytes.to_vec())
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Random calls with arguments from the edges. A child may die of them. The kernel must not.

use crate::call;
use fastrand::Rng;
use programs::{in_child, println, File, Region, Result, Sysno, PAGE};

/// Every call that the example kernel serves, but those that wait, exit or start a process.
const CALLS: [Sysno; 23] = {
    use Sysno::*;
    [
        mmap,
        munmap,
        mprotect,
        mremap,
        brk,
        madvise,
        mlock,
        munlock,
        msync,
        mincore,
        openat,
        unlinkat,
        memfd_create,
        close,
        read,
        write,
        pread64,
        pwrite64,
        lseek,
        ftruncate,
        fsync,
        getrusage,
        clock_gettime,
    ]
};

pub fn run(children: usize) -> Result {
    for seed in 0..children {
        let (region, _files) =
            (Region::zeros(16)?, [File::in_memory(PAGE)?, File::on_disk(PAGE)?.0]);
        in_child(|| {
            let mut rng = Rng::with_seed(seed as u64);
            for console in 0..3 {
                // SAFETY: the call touches no memory.
                let _ = unsafe { call(Sysno::close, &[console]) };
            }
            for _ in 0..200 {
                let args = [(); 6].map(|()| argument(&mut rng, region));
                // SAFETY: none is needed. Whatever becomes of this child, nothing relies on it.
                let _ = unsafe { call(CALLS[rng.usize(..CALLS.len())], &args) };
            }
        })?;
        region.unmap()?;
    }
    println!("{children} children made wild calls");
    Ok(())
}

fn argument(rng: &mut Rng, region: Region) -> usize {
    match rng.u8(..10) {
        0..=2 => rng.usize(..6),
        3 => rng.usize(..128),
        4 | 5 => region.start() + rng.usize(..region.pages()) * PAGE,
        6 => rng.usize(..32) * PAGE,
        7 => (1_usize << rng.u32(..64)).wrapping_sub([0, 1, PAGE][rng.usize(..3)]),
        8 => (rng.usize(..3) * PAGE + rng.usize(..2)).wrapping_neg(),
        _ => rng.usize(..),
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Calls at the edges of what they accept.

use crate::{call, show};
use programs::linux::{MAP_ANONYMOUS, MAP_PRIVATE, MAP_SHARED, PROT_READ, SIGCHLD};
use programs::{linux, println, Region, Result, Sysno, PAGE};

/// An address in the example kernel's image, and one in Linux's. Neither is a program's.
const KERNELS: [usize; 2] = [
    match () {
        () if cfg!(all(target_os = "none", target_arch = "x86_64")) => 0x10_0000,
        () if cfg!(all(target_os = "none", target_arch = "aarch64")) => 0x4020_0000,
        () => 0x8000_0000,
    },
    0xffff_ffff_8100_0000,
];

pub fn check() -> Result {
    let (region, hole) = (Region::zeros(2)?, Region::vacant(1)?.start());
    let (page, minus) = (region.start(), |number: usize| number.wrapping_neg());
    let (name, here) = (c"smp-mm-none".as_ptr().expose_provenance(), linux::AT_FDCWD as usize);
    // SAFETY: the call only reads the name.
    let file = unsafe { call(Sysno::memfd_create, &[name]) }?;
    let [read, private, shared, zeros] =
        [PROT_READ, MAP_PRIVATE, MAP_SHARED, MAP_PRIVATE | MAP_ANONYMOUS].map(|it| it as usize);
    // A `timespec` of a microsecond, one with too many nanoseconds, and a word that is not 0.
    region.store(0, 1, 1000);
    region.store(0, 3, 1_000_000_000);
    let (short, invalid, word) = (page, page + 16, page + 8);
    let buffer = page + PAGE;

    let cases: &[(&str, Sysno, &[usize])] = &[
        ("map nothing", Sysno::mmap, &[0, 0, read, zeros]),
        ("map neither shared nor private", Sysno::mmap, &[0, PAGE, read, MAP_ANONYMOUS as usize]),
        ("map from inside a page", Sysno::mmap, &[0, PAGE, read, private, file, 1]),
        ("map a closed descriptor", Sysno::mmap, &[0, PAGE, read, shared, 63]),
        ("map past the last offset", Sysno::mmap, &[0, 2 * PAGE, read, shared, file, minus(PAGE)]),
        ("unmap from inside a page", Sysno::munmap, &[page + 1, PAGE]),
        ("unmap the top", Sysno::munmap, &[minus(PAGE), PAGE]),
        ("protect with unknown bits", Sysno::mprotect, &[page, PAGE, 0x100]),
        ("protect a hole", Sysno::mprotect, &[hole, PAGE, read]),
        ("remap to a place without moving", Sysno::mremap, &[page, PAGE, PAGE, 2, hole]),
        ("remap a hole", Sysno::mremap, &[hole, PAGE, 2 * PAGE, 1]),
        ("unknown advice", Sysno::madvise, &[page, PAGE, 999]),
        ("sync both ways", Sysno::msync, &[page, PAGE, 5]),
        ("lock", Sysno::mlock, &[page, PAGE]),
        ("mincore", Sysno::mincore, &[page, PAGE, buffer]),
        ("mincore of a hole", Sysno::mincore, &[hole, PAGE, buffer]),
        ("mincore into a hole", Sysno::mincore, &[page, PAGE, hole]),
        ("unlock", Sysno::munlock, &[page, PAGE]),
        ("lock a hole", Sysno::mlock, &[hole, PAGE]),
        ("open what is not there", Sysno::openat, &[here, name]),
        ("open a name in a hole", Sysno::openat, &[here, hole]),
        ("open an empty name", Sysno::openat, &[here, page]),
        ("unlink what is not there", Sysno::unlinkat, &[here, name]),
        ("memfd with unknown flags", Sysno::memfd_create, &[name, 0x100]),
        ("close a closed descriptor", Sysno::close, &[63]),
        ("close descriptor -1", Sysno::close, &[minus(1)]),
        ("write", Sysno::write, &[file, page, 100]),
        ("write again", Sysno::write, &[file, page, 100]),
        ("seek from the end", Sysno::lseek, &[file, minus(30), 2]),
        ("read to the end", Sysno::read, &[file, buffer + 8, 100]),
        ("read at the end", Sysno::read, &[file, buffer + 8, 100]),
        ("seek before the start", Sysno::lseek, &[file, minus(201), 1]),
        ("seek from nowhere", Sysno::lseek, &[file, 0, 9]),
        ("read into a hole", Sysno::pread64, &[file, hole, 1]),
        ("read into the kernel", Sysno::pread64, &[file, KERNELS[0], 1]),
        ("write from the kernel", Sysno::pwrite64, &[file, KERNELS[0], 1]),
        ("write from the top", Sysno::pwrite64, &[file, KERNELS[1], 1]),
        ("write all of memory", Sysno::pwrite64, &[file, page, minus(1)]),
        ("read at a negative offset", Sysno::pread64, &[file, buffer, 1, minus(1)]),
        ("print from a hole", Sysno::write, &[1, hole, 1]),
        ("truncate to a negative length", Sysno::ftruncate, &[file, minus(1)]),
        ("fsync", Sysno::fsync, &[file]),
        ("a thread without its memory", Sysno::clone, &[(linux::CLONE_THREAD | SIGCHLD) as usize]),
        ("wait with no child", Sysno::wait4, &[minus(1)]),
        ("wait with unknown options", Sysno::wait4, &[minus(1), 0, 0x100]),
        ("wait on a changed word", Sysno::futex, &[word, 0, 0]),
        ("wait on a word for a while", Sysno::futex, &[word, 0, 1000, short]),
        ("wait on an unaligned word", Sysno::futex, &[word + 1, 0, 0]),
        ("wait on a hole", Sysno::futex, &[hole, 0, 0]),
        ("wake nobody", Sysno::futex, &[word, 1, 1]),
        ("an unknown futex operation", Sysno::futex, &[word, 99]),
        ("yield", Sysno::sched_yield, &[]),
        ("an unknown clock", Sysno::clock_gettime, &[99, buffer]),
        ("the time into a hole", Sysno::clock_gettime, &[1, hole]),
        ("sleep", Sysno::nanosleep, &[short]),
        ("sleep for a bad length", Sysno::nanosleep, &[invalid]),
        ("the usage of nobody", Sysno::getrusage, &[9, buffer]),
    ];
    for &(what, number, args) in cases {
        // SAFETY: the calls write only to the region, where no object is.
        show(what, unsafe { call(number, args) });
    }
    println!("mincore said {}", region.byte(PAGE));

    for address in KERNELS.into_iter().chain([0, 1 << 63]) {
        let pointer = core::ptr::with_exposed_provenance_mut::<u8>(address);
        // SAFETY: each access ends its child.
        let ends = unsafe {
            [
                programs::in_child(|| pointer.read_volatile())?,
                programs::in_child(|| pointer.write_volatile(0))?,
                programs::in_child(|| {
                    core::mem::transmute::<*mut u8, fn()>(pointer.wrapping_add(4))()
                })?,
            ]
        };
        println!("load, store and jump outside the program: {ends:?}");
    }
    Ok(())
}

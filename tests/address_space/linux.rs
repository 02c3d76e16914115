// SPDX-License-Identifier: MIT OR Apache-2.0

//! The same calls, made to Linux and to an `AddressSpace`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::{fs, io, ptr};

use fastrand::Rng;
use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_NONE};
use smp_mm::address_space::Error;

use crate::fixture::{protect, protect_previewed, relocate, resize, unmap, Fixture, Row, PAGE};

const PAGES: usize = 512;

/// The VMAs in the region at `base`, as the kernel's maps file has them.
fn vmas_at(base: usize, page_size: usize) -> Vec<Row> {
    let row = |line: &str| {
        let [range, flags, offset] = std::array::from_fn(|at| line.split(' ').nth(at).unwrap());
        let number = |hex| usize::from_str_radix(hex, 16).unwrap();
        let page = |hex| (number(hex).saturating_sub(base) / page_size).min(PAGES);
        let (start, end) = range.split_once('-').unwrap();
        let prot = (0..3).map(|bit| u8::from(flags.as_bytes()[bit] != b'-') << bit).sum();
        (page(start)..page(end), prot, number(offset) / page_size)
    };
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    maps.lines().map(row).filter(|(pages, ..)| !pages.is_empty()).collect()
}

/// The protection of each page of that region.
fn maps_file(base: usize, page_size: usize) -> Vec<Option<u8>> {
    let mut pages = vec![None; PAGES];
    vmas_at(base, page_size).into_iter().for_each(|(run, prot, _)| pages[run].fill(Some(prot)));
    pages
}

/// Another thread's `mmap` could land in a hole of the region, and the test would then replace it.
/// So the test runs again as the only one in a process.
fn is_alone(test: &str) -> bool {
    const MARK: &str = "SMP_MM_TEST_ALONE";
    if std::env::var_os(MARK).is_some() {
        return true;
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.args(["--exact", test]).env(MARK, "1").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
    false
}

/// The start of a reserved region. Linux hands out addresses from the top, so a large free range
/// above the region takes whatever this process's own allocator maps.
fn reserve(len: usize) -> *mut libc::c_void {
    const HEADROOM: usize = 256 << 20;
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the kernel picks a free range, and only part of that is unmapped.
    unsafe {
        let base = libc::mmap(ptr::null_mut(), len + HEADROOM, PROT_NONE, flags, -1, 0);
        assert_ne!(base, MAP_FAILED);
        assert_eq!(libc::munmap(base.byte_add(len), HEADROOM), 0);
        base
    }
}

#[test]
fn every_page_has_the_protection_that_linux_gives_it() {
    if !is_alone("linux::every_page_has_the_protection_that_linux_gives_it") {
        return;
    }
    let space = Fixture::new([(0..PAGES, 0)]);
    // SAFETY: the call has no precondition.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let base = reserve(PAGES * page_size);
    let (rng, mut refusals) = (&mut Rng::with_seed(5), 0);
    for _ in 0..3000 {
        let start = rng.usize(..PAGES);
        let pages = start..PAGES.min(start + rng.usize(1..12));
        let (address, len) = (base.wrapping_byte_add(start * page_size), pages.len() * page_size);
        let prot = [0, 1, 3, 5][rng.usize(..4)];
        let map = |fixed| {
            let flags =
                fixed | MAP_ANONYMOUS | if start % 4 == 0 { MAP_SHARED } else { MAP_PRIVATE };
            // SAFETY: the range is in the region, which holds nothing.
            unsafe { libc::mmap(address, len, prot.into(), flags, -1, 0) == address }
        };
        let mut writer = space.write();
        let (ours, theirs) = match rng.u8(..4) {
            0 => {
                let (start, len, data) =
                    (start * PAGE, pages.len() * PAGE, space.region(prot, start));
                (writer.map_replacing(start, len, data, |_, _| ()), map(MAP_FIXED))
            }
            1 => (space.map(&mut writer, pages, prot), map(libc::MAP_FIXED_NOREPLACE)),
            // SAFETY: as for `map`.
            2 => (unmap(&mut writer, pages).map(drop), unsafe { libc::munmap(address, len) == 0 }),
            _ => {
                let ours = protect(&mut writer, pages, prot);
                // Linux changes the pages before a hole, so there it is only asked about the hole.
                // SAFETY: as for `map`.
                let status = unsafe {
                    match ours {
                        Err(Error::Unmapped) => libc::msync(address, len, libc::MS_ASYNC),
                        _ => libc::mprotect(address, len, prot.into()),
                    }
                };
                (ours, status == 0)
            }
        };
        drop(writer);
        assert_eq!(ours.is_ok(), theirs, "{ours:?}");
        refusals += usize::from(!theirs);
        let ours = (0..PAGES).map(|page| space.fault(page * PAGE).ok().map(|vma| vma.prot));
        assert_eq!(ours.collect::<Vec<_>>(), maps_file(base.addr(), page_size));
    }
    assert!((100..2000).contains(&refusals), "{refusals} calls were refused");
}

/// Shared mappings of one file merge in Linux just when they do here.
#[test]
fn resizing_and_moving_give_the_vmas_and_errors_that_linux_gives() {
    if !is_alone("linux::resizing_and_moving_give_the_vmas_and_errors_that_linux_gives") {
        return;
    }
    const USED: usize = 48;
    let space = Fixture::new([]);
    // SAFETY: the calls have no precondition, and the name ends in a zero.
    let (page_size, file) = unsafe {
        (libc::sysconf(libc::_SC_PAGESIZE) as usize, libc::memfd_create(c"vmas".as_ptr(), 0))
    };
    let base = reserve(PAGES * page_size);
    let at = |pages: &Range<usize>| base.wrapping_byte_add(pages.start * page_size);
    let size = |pages: &Range<usize>| pages.len() * page_size;
    // SAFETY: here and below, every range is in the region, which holds nothing.
    assert_eq!(unsafe { libc::munmap(base, PAGES * page_size) }, 0);
    let remap = |from: &Range<usize>, to: &Range<usize>, flags| {
        // SAFETY: as above.
        match unsafe { libc::mremap(at(from), size(from), size(to), flags, at(to)) } {
            MAP_FAILED => Err(io::Error::last_os_error().raw_os_error().unwrap()),
            _ => Ok(()),
        }
    };
    let errno = |overlap, error| match error {
        Error::Overlap => overlap,
        Error::Unmapped => libc::EFAULT,
        error => panic!("{error}"),
    };
    let (rng, mut outcomes) = (&mut Rng::with_seed(6), BTreeSet::new());
    for _ in 0..4000 {
        let [pages, to] = [(); 2].map(|()| rng.usize(..USED)).map(|it| it..it + rng.usize(1..7));
        let (prot, mut writer) = ([1, 3][rng.usize(..2)], space.write());
        match rng.u8(..6) {
            0 => {
                let data = space.region(prot, pages.start);
                writer
                    .map_replacing(pages.start * PAGE, pages.len() * PAGE, data, |_, _| ())
                    .unwrap();
                let (flags, offset) = (MAP_SHARED | MAP_FIXED, (pages.start * page_size) as _);
                // SAFETY: as above.
                unsafe { libc::mmap(at(&pages), size(&pages), prot.into(), flags, file, offset) };
            }
            1 if protect_previewed(&mut writer, pages.clone(), prot).is_ok() => {
                // SAFETY: as above.
                unsafe { libc::mprotect(at(&pages), size(&pages), prot.into()) };
            }
            1..4 => {
                let ours = resize(&mut writer, pages.clone(), to.len());
                let ours = ours.map(drop).map_err(|error| errno(libc::ENOMEM, error));
                assert_eq!(ours, remap(&pages, &to, 0), "{pages:?} to {} pages", to.len());
                outcomes.insert(("resize", ours));
            }
            _ => {
                let is_mapped = writer.get(pages.start * PAGE).is_some();
                let ours = relocate(&mut writer, pages.clone(), to.clone());
                // Versions of Linux differ on a move of a hole or of several VMAs.
                if ours != Err(Error::Unmapped) && is_mapped {
                    let ours = ours.map(drop).map_err(|error| errno(libc::EINVAL, error));
                    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
                    assert_eq!(ours, remap(&pages, &to, flags), "{pages:?} to {to:?}");
                    outcomes.insert(("move", ours));
                }
            }
        }
        drop(writer);
        assert_eq!(space.rows(), vmas_at(base.addr(), page_size));
    }
    assert_eq!(outcomes.len(), 5, "{outcomes:?}");
}

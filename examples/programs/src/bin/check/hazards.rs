// SPDX-License-Identifier: MIT OR Apache-2.0

//! Cases that kernels have got wrong, each with Linux's result.

use core::fmt::Debug;

use programs::linux::{
    MADV_DONTNEED, MAP_ANONYMOUS, MAP_FIXED, MAP_GROWSDOWN, MAP_PRIVATE, MAP_SHARED, PROT_NONE,
    PROT_READ, PROT_WRITE,
};
use programs::{
    fork, in_child, println, syscall, End, Errno, File, Region, Result, Source, Sysno, PAGE,
    READ_WRITE,
};

pub fn check() -> Result {
    a_child_that_unprotects_a_page_gets_its_own()?;
    untouched_shared_memory_is_shared_with_a_child()?;
    an_inaccessible_page_keeps_its_contents()?;
    an_inaccessible_page_is_freed()?;
    a_page_that_is_only_writable_takes_a_store()?;
    a_mapping_ends_with_the_last_page_of_its_file()?;
    truncation_zeroes_the_rest_of_a_page()?;
    truncation_takes_private_copies()?;
    a_file_is_copied_to_and_from_its_own_mapping()?;
    a_read_only_file_is_never_written()?;
    a_length_that_wraps_is_refused()?;
    a_merged_mapping_grows_without_harming_its_neighbour()?;
    a_stack_keeps_its_distance()
}

#[track_caller]
fn expect<T: Debug + PartialEq>(what: &str, got: T, right: T) {
    println!("{what}: {got:?}");
    assert_eq!(got, right, "{what}");
}

/// A file of `len` bytes of 0xff, and a mapping of its first `pages`.
fn mapped_file(len: usize, pages: usize, flags: u32) -> Result<(File, Region)> {
    let (file, _) = File::on_disk(0)?;
    assert_eq!(file.write(0, &[0xff; PAGE][..len])?, len);
    let region = Region::map(pages, READ_WRITE, flags, Source::File(&file, 0))?;
    Ok((file, region))
}

fn a_child_that_unprotects_a_page_gets_its_own() -> Result {
    let page = Region::zeros(1)?;
    page.store(0, 0, 1);
    page.protect(PROT_READ)?;
    fork(|| page.protect(READ_WRITE).map(|()| page.store(0, 0, 2)))?.join()?;
    expect("a read-only page that a child has unprotected and written", page.load(0, 0), 1);
    page.unmap()
}

fn untouched_shared_memory_is_shared_with_a_child() -> Result {
    let page = Region::map(1, READ_WRITE, MAP_SHARED, Source::Zeros)?;
    in_child(|| page.store(0, 0, 2))?;
    expect("untouched shared memory that a child has written", page.load(0, 0), 2);
    page.unmap()
}

fn an_inaccessible_page_keeps_its_contents() -> Result {
    let page = Region::zeros(1)?;
    page.store(0, 0, 7);
    page.protect(PROT_NONE)?;
    expect("a load under PROT_NONE", in_child(|| page.load(0, 0))?, End::SegmentationFault);
    page.protect(READ_WRITE)?;
    expect("the page after PROT_NONE", page.load(0, 0), 7);
    page.unmap()
}

/// A kernel with fewer frames than this maps in all would run out if it kept them.
fn an_inaccessible_page_is_freed() -> Result {
    let (region, mut old_words) = (Region::vacant(64)?, 0);
    for _ in 0..16 {
        region.mmap(READ_WRITE, MAP_PRIVATE | MAP_FIXED, Source::Zeros)?;
        for page in 0..region.pages() {
            old_words += region.load(page, 0);
            region.store(page, 0, 1);
        }
        region.protect(PROT_NONE)?;
        region.unmap()?;
    }
    expect("what is left of 1024 pages that were unmapped under PROT_NONE", old_words, 0);
    Ok(())
}

fn a_page_that_is_only_writable_takes_a_store() -> Result {
    let page = Region::map(1, PROT_WRITE, MAP_PRIVATE, Source::Zeros)?;
    page.store(0, 0, 3);
    page.protect(PROT_READ)?;
    expect("a store under PROT_WRITE alone", page.load(0, 0), 3);
    page.unmap()
}

fn a_mapping_ends_with_the_last_page_of_its_file() -> Result {
    let (_file, region) = mapped_file(100, 2, MAP_SHARED)?;
    expect("bytes 99 and 100 of a file of 100", [region.byte(99), region.byte(100)], [0xff, 0]);
    expect("the page after its last", in_child(|| region.byte(PAGE))?, End::BusError);
    region.unmap()
}

fn truncation_zeroes_the_rest_of_a_page() -> Result {
    let (file, page) = mapped_file(PAGE, 1, MAP_SHARED)?;
    let last_set = || (0..PAGE).rfind(|&offset| page.byte(offset) != 0);
    expect("the last byte that is set in a full page", last_set(), Some(PAGE - 1));
    file.truncate(3)?;
    file.truncate(PAGE)?;
    expect("the same after a cut to 3 bytes and back", last_set(), Some(2));
    page.unmap()
}

fn truncation_takes_private_copies() -> Result {
    let (file, page) = mapped_file(PAGE, 1, MAP_PRIVATE)?;
    let end = in_child(|| {
        page.store(0, 0, 1);
        file.truncate(0).map(|()| page.load(0, 0))
    });
    expect("a private copy of a page that is cut off", end?, End::BusError);
    page.unmap()
}

fn a_file_is_copied_to_and_from_its_own_mapping() -> Result {
    let (file, page) = mapped_file(PAGE, 1, MAP_SHARED)?;
    expect(
        "a write from an untouched mapping of the same page",
        file.write_from(0, page),
        Ok(PAGE),
    );
    page.mmap(READ_WRITE, MAP_SHARED | MAP_FIXED, Source::File(&file, 0))?;
    expect("a read into one", file.read_into(0, page), Ok(PAGE));
    expect(
        "the bytes that are intact",
        (0..PAGE).filter(|&at| page.byte(at) == 0xff).count(),
        PAGE,
    );
    page.unmap()
}

fn a_read_only_file_is_never_written() -> Result {
    let (_, file) = File::on_disk(PAGE)?;
    for (what, flags, right) in [
        ("making a shared mapping of a read-only file writable", MAP_SHARED, Err(Errno::EACCES)),
        ("making a private one writable", MAP_PRIVATE, Ok(())),
    ] {
        let page = Region::map(1, PROT_READ, flags, Source::File(&file, 0))?;
        expect(what, page.protect(READ_WRITE), right);
        page.unmap()?;
    }
    Ok(())
}

fn a_length_that_wraps_is_refused() -> Result {
    let page = Region::zeros(1)?;
    for (what, call, argument, right) in [
        ("mmap of 2^64 less a page", Sysno::mmap, READ_WRITE, Errno::ENOMEM),
        ("mprotect of the same", Sysno::mprotect, PROT_READ, Errno::ENOMEM),
        ("munmap of the same", Sysno::munmap, 0, Errno::EINVAL),
        ("madvise of the same", Sysno::madvise, MADV_DONTNEED, Errno::EINVAL),
    ] {
        let flags = MAP_PRIVATE | MAP_ANONYMOUS;
        // SAFETY: the kernel refuses the call, which then changes nothing.
        let got = unsafe {
            syscall!(call, page.start(), PAGE.wrapping_neg(), argument, flags, -1_isize, 0)
        };
        expect(what, got, Err(right));
    }
    page.unmap()
}

fn a_merged_mapping_grows_without_harming_its_neighbour() -> Result {
    let both = Region::vacant(2)?;
    let [first, second] = [0, 1].map(|page| both.part(page..page + 1));
    for (page, value) in [(first, 1), (second, 2)] {
        page.mmap(READ_WRITE, MAP_PRIVATE | MAP_FIXED, Source::Zeros)?.store(0, 0, value);
    }
    expect("growing the first of two merged mappings", first.resize(2, false), Err(Errno::ENOMEM));
    let moved = first.resize(2, true)?;
    let words = [moved.load(0, 0), moved.load(1, 0), second.load(0, 0)];
    expect("its pages once it has moved, and the second's", words, [1, 0, 2]);
    moved.unmap()?;
    second.unmap()
}

fn a_stack_keeps_its_distance() -> Result {
    const ROOM: usize = 512;
    let lowest = Region::map(1, READ_WRITE, MAP_SHARED, Source::Zeros)?;
    let all = Region::vacant(ROOM + 2)?;
    all.part(0..1).mmap(READ_WRITE, MAP_PRIVATE | MAP_FIXED, Source::Zeros)?;
    let above = all.part(1..ROOM + 2);
    let flags = MAP_PRIVATE | MAP_FIXED | MAP_GROWSDOWN;
    above.part(ROOM..ROOM + 1).mmap(READ_WRITE, flags, Source::Zeros)?;
    let end = in_child(|| {
        for page in (0..=ROOM).rev() {
            above.store(page, 0, 1);
            lowest.store(0, 0, page as u64);
        }
    });
    expect("a stack that grows towards a mapping", end?, End::SegmentationFault);
    expect("the pages that it leaves between them", lowest.load(0, 0), 256);
    all.unmap()?;
    lowest.unmap()
}

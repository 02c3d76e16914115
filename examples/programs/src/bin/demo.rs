// SPDX-License-Identifier: MIT OR Apache-2.0

//! `demo [mib=N]`: a family of processes that works on `mib` MiB in all, and checks every page.

#![no_std]
#![no_main]

use programs::linux::{MAP_SHARED, PROT_READ};
use programs::{fork, in_child, in_threads, println, Args, End, File, Region, Result, Source};
use programs::{PAGE, READ_WRITE, WORDS};

programs::program!(run, ["mib"]);

const CHILDREN: usize = 4;
const THREADS: usize = 2;
/// The writer of the pages that no child has written.
const PARENT: usize = CHILDREN;

fn run(args: Args) -> Result {
    // Two fifths are the parent's, as much again is copied for the children, and one is a file.
    let fifth = (args.number("mib", 15, 1..=1 << 20) << 20) / PAGE / 5;
    let heap = Region::zeros(2 * fifth)?;
    (0..heap.pages()).for_each(|page| sign(heap, page, PARENT));
    println!("parent: wrote {} KiB of private memory", heap.bytes() >> 10);

    let (file, _) = File::on_disk(fifth * PAGE)?;
    let shared = Region::map(fifth, READ_WRITE, MAP_SHARED, Source::File(&file, 0))?;
    let children: [_; CHILDREN] = core::array::from_fn(|child| fork(|| work(child, heap, shared)));
    children.into_iter().try_for_each(|child| child?.join())?;

    verify(heap, |_| PARENT);
    println!("parent: its own pages are as it left them");
    shared.sync()?;
    verify(shared, |page| page % CHILDREN);
    println!(
        "parent: the {} KiB of the shared file have what the children wrote",
        shared.bytes() >> 10
    );

    heap.protect(PROT_READ)?;
    assert_eq!(in_child(|| heap.store(0, 0, 0))?, End::SegmentationFault);
    println!("parent: a child that wrote to read-only memory died of SIGSEGV");
    file.truncate(0)?;
    assert_eq!(in_child(|| shared.load(0, 0))?, End::BusError);
    println!("parent: a child that read past the end of the file died of SIGBUS");
    Ok(())
}

/// Writes this child's share of the pages of both regions, and reads all of `heap`.
fn work(child: usize, heap: Region, shared: Region) -> Result {
    in_threads(THREADS, &|thread| {
        for region in [heap, shared] {
            let pages = (thread * CHILDREN + child..region.pages()).step_by(THREADS * CHILDREN);
            pages.for_each(|page| sign(region, page, child));
        }
        Ok(())
    })?;
    verify(heap, |page| if page % CHILDREN == child { child } else { PARENT });
    println!(
        "child {child}: {THREADS} threads wrote its share of the pages, and it sees no sibling's"
    );
    Ok(())
}

fn signature(page: usize, writer: usize) -> u64 {
    ((page as u64) << 8) | (writer as u64 + 1)
}

fn sign(region: Region, page: usize, writer: usize) {
    region.store(page, 0, signature(page, writer));
    region.store(page, WORDS - 1, !signature(page, writer));
}

fn verify(region: Region, writer: impl Fn(usize) -> usize) {
    for page in 0..region.pages() {
        let right = signature(page, writer(page));
        assert_eq!(
            [region.load(page, 0), !region.load(page, WORDS - 1)],
            [right; 2],
            "page {page}"
        );
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! What each operation does to the map.

use std::alloc::System;

use smp_mm::address_space::{AddressSpace, Error, Mapping, Options, Placement};
use smp_mm::sync::Rcu;
use smp_mm::Host;

use crate::fixture::{protect, row, rows, spaced, unmap, Fixture, PAGE};

#[test]
fn a_new_space_allocates_nothing() {
    let space = Fixture::new([]);
    assert_eq!(space.fault(0).err(), Some(Error::Unmapped));
    assert_eq!(unmap(&mut space.write(), 0..8), Ok(vec![]));
    assert_eq!(space.read().find_free(PAGE, Placement::new()), Ok(0));
    assert!(space.read().is_empty());
    assert_eq!(space.heap.calls(), 0);
}

#[test]
fn a_mapping_merges_only_with_neighbours_that_agree() {
    let space = Fixture::new([(0..2, 1), (4..6, 1), (7..8, 2)]);
    space.map(&mut space.write(), 2..4, 1).unwrap();
    space.map(&mut space.write(), 6..7, 2).unwrap();
    space.write().map(8 * PAGE, PAGE, space.region(2, 99)).unwrap();
    assert_eq!(space.rows(), [(0..6, 1, 0), (6..8, 2, 6), (8..9, 2, 99)]);
}

#[test]
fn an_unmap_splits_at_the_edges_and_hands_over_each_piece() {
    let space = Fixture::new([(0..4, 1), (5..6, 2), (6..10, 3)]);
    let pieces = unmap(&mut space.write(), 2..8).unwrap();
    assert_eq!(pieces, [(2..4, 1, 2), (5..6, 2, 5), (6..8, 3, 6)]);
    assert_eq!(space.rows(), [(0..2, 1, 0), (8..10, 3, 8)]);
}

#[test]
fn data_is_dropped_before_the_unmap_returns() {
    let space = Fixture::new(spaced(100, 1));
    let mut writer = space.write();
    unmap(&mut writer, 0..198).unwrap();
    assert_eq!(space.regions(), 1);
}

#[test]
fn a_protection_change_splits_and_its_reversal_merges() {
    let space = Fixture::new([(0..9, 1)]);
    protect(&mut space.write(), 3..6, 2).unwrap();
    assert_eq!(space.rows(), [(0..3, 1, 0), (3..6, 2, 3), (6..9, 1, 6)]);
    protect(&mut space.write(), 3..6, 1).unwrap();
    assert_eq!(space.rows(), [(0..9, 1, 0)]);
}

#[test]
fn a_heap_grows_up_and_a_stack_down_until_they_meet() {
    let space = Fixture::new([(1..2, 1), (8..9, 2)]);
    let mut writer = space.write();
    writer.resize(PAGE, 5 * PAGE, |_, _| panic!("nothing is lost")).unwrap();
    writer.grow_down(8 * PAGE, 5 * PAGE).unwrap().offset = 5;
    assert_eq!(writer.grow_down(8 * PAGE, 7 * PAGE).unwrap().offset, 5);
    assert_eq!(writer.grow_down(8 * PAGE, 4 * PAGE).err(), Some(Error::Overlap));
    assert_eq!(writer.resize(PAGE, 6 * PAGE, |_, _| ()), Err(Error::Overlap));

    let mut lost = None;
    writer.resize(PAGE, 3 * PAGE, |range, region| lost = Some(row(range, &region))).unwrap();
    assert_eq!(lost, Some((3..5, 1, 3)));
    assert_eq!(rows(&writer), [(1..3, 1, 1), (5..9, 2, 5)]);
}

#[test]
fn a_fork_copies_what_the_kernel_keeps_with_every_vma_locked() {
    let space = Fixture::with_options(Options::new().max_vmas(3));
    for (pages, prot) in [(0..1, 1), (1..2, 2), (2..4, 3)] {
        space.map(&mut space.write(), pages, prot).unwrap();
    }
    let child = space.write().fork(|_, region| {
        assert_eq!(space.try_fault(3 * PAGE).err(), Some(Error::WouldBlock));
        Ok((region.prot != 2).then(|| region.clone()))
    });
    let child = child.unwrap();
    unmap(&mut space.write(), 0..4).unwrap();
    assert_eq!(rows(&child.read()), [(0..1, 1, 0), (2..4, 3, 2)]);
    assert_eq!(child.fault(3 * PAGE).unwrap().prot, 3);
    space.map(&mut child.write(), 9..10, 1).unwrap();
    assert_eq!(space.map(&mut child.write(), 19..20, 1), Err(Error::TooManyVmas));
}

#[test]
fn an_aligned_search_prefers_a_roomy_gap_and_still_finds_an_exact_one() {
    let space = Fixture::new([(0..4, 1), (8..9, 1), (20..32, 1)]);
    let aligned = Placement::new().align(4 * PAGE);
    let find = |placement| space.read().find_free(4 * PAGE, placement);
    assert_eq!(find(aligned), Ok(12 * PAGE));
    assert_eq!(find(aligned.within(0..32 * PAGE).top_down()), Ok(16 * PAGE));
    assert_eq!(find(aligned.within(0..15 * PAGE)), Ok(4 * PAGE));
    assert_eq!(find(aligned.within(4 * PAGE + 1..16 * PAGE - 1)), Err(Error::NoSpace));
    assert_eq!(find(aligned.align(3 * PAGE)), Err(Error::Misaligned));
}

#[test]
fn the_lowest_and_highest_pages_can_be_mapped() {
    #[derive(Debug)]
    struct Plain;

    impl Mapping for Plain {
        fn split(&self, _: usize) -> Result<Self, Error> {
            Ok(Self)
        }
    }

    static RCU: Rcu<Host> = Rcu::new(&System);
    let space = AddressSpace::with_options(&RCU, Options::new().page_size(16));
    let top = usize::MAX - 31;
    assert_eq!(space.write().map_anywhere(16, Placement::new().top_down(), Plain), Ok(top));
    assert_eq!(space.write().map_anywhere(top, Placement::new(), Plain), Ok(0));
    assert_eq!(space.write().map_anywhere(16, Placement::new(), Plain), Err(Error::NoSpace));
    assert_eq!(space.fault(0).unwrap().range(), 0..top);
    assert_eq!(space.fault(top + 15).unwrap().range(), top..top + 16);
    for address in top + 16..=usize::MAX {
        assert_eq!(space.fault(address).err(), Some(Error::Unmapped));
        assert_eq!(space.write().get_mut(address).err(), Some(Error::Unmapped));
    }
}

#[test]
fn debug_output_reads_like_a_maps_file() {
    let space = Fixture::new([(0x400..0x452, 0b101), (0x651..0x652, 0b110)]);
    let maps = "00400000-00452000 101 00400000\n00651000-00652000 110 00651000\n";
    assert_eq!(format!("{:?}", *space), maps);
    assert_eq!(format!("{:?}", space.fault(0x40_0000).unwrap()), maps.lines().next().unwrap());
    let writer = space.write();
    assert_eq!(format!("{writer:?} {:?}", *space), format!("{maps} <locked>"));
}

#[test]
fn gaps_are_found_between_vmas_of_any_length() {
    let (space, mut end) = (Fixture::new([]), 0);
    let lengths = [1, 1023, 1024, 1025, 3 << 10, 5001].into_iter().cycle();
    // Each gap is a page longer than the one before.
    let vmas = Vec::from_iter(lengths.zip(1..100).map(|(len, gap)| {
        end += gap + len;
        end - len..end
    }));
    vmas.iter().rev().for_each(|pages| space.map(&mut space.write(), pages.clone(), 1).unwrap());
    assert!(space.rows().into_iter().map(|row| row.0).eq(vmas.clone()));
    for (vma, gap) in vmas.iter().zip(1..) {
        assert_eq!(
            space.read().find_free(gap * PAGE, Placement::new()),
            Ok((vma.start - gap) * PAGE)
        );
    }
}

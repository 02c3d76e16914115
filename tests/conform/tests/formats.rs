// SPDX-License-Identifier: MIT OR Apache-2.0

//! Each page-table format, against its own contract and against a crate that others wrote.
//! The crate for riscv builds only there, so the suite makes that comparison.

use aarch64_paging::descriptor::El1Attributes as Arm;
use smp_mm::vm::format::{Aarch64, Entry, Flags, Format, Sv32, Sv39, Sv48, X86_64};
use x86_64::structures::paging::{page_table::PageTableEntry, PageTableFlags as Intel};
use x86_64::PhysAddr;

const FLAGS: [Flags; 9] = [
    Flags::READ,
    Flags::WRITE,
    Flags::EXECUTE,
    Flags::USER,
    Flags::UNCACHED,
    Flags::ACCESSED,
    Flags::DIRTY,
    Flags::SOFTWARE_0,
    Flags::SOFTWARE_1,
];

/// Zero, each bit alone, and all of them.
fn numbers(bits: u32) -> impl Iterator<Item = usize> {
    (0..bits).map(|bit| 1 << bit).chain([0, (1 << bits) - 1])
}

/// Every set of flags, with each frame of [`numbers`].
fn pages(bits: u32) -> impl Iterator<Item = (usize, Flags)> {
    let flags = |set: usize| {
        (0..9).fold(Flags::NONE, |flags, bit| flags.with(FLAGS[bit], set >> bit & 1 != 0))
    };
    (0..1 << 9).flat_map(move |set| numbers(bits).map(move |frame| (frame, flags(set))))
}

fn readable(bits: u32) -> impl Iterator<Item = (usize, Flags)> {
    pages(bits).filter(|(_, flags)| flags.contains(Flags::READ))
}

/// The words through which no access may pass.
fn unusable<F: Format>() -> impl Iterator<Item = usize> {
    let hidden = pages(F::FRAME_BITS)
        .map(|(frame, flags)| Entry::Page { frame, flags: flags - Flags::READ });
    hidden.chain(numbers(F::ABSENT_BITS).map(Entry::Absent)).map(F::encode)
}

fn round_trips<F: Format>(dropped: Flags) {
    assert_eq!(
        (F::encode(Entry::Empty), F::decode(0), F::decode_table(0)),
        (0, Entry::Empty, None)
    );
    let fits = |word: usize| F::INDEX_BITS == 9 || u32::try_from(word).is_ok();
    for (frame, flags) in pages(F::FRAME_BITS) {
        let word = F::encode(Entry::Page { frame, flags });
        let void = Flags::NONE.with(Flags::WRITE | Flags::EXECUTE, !flags.contains(Flags::READ));
        assert_eq!(F::decode(word), Entry::Page { frame, flags: flags - dropped - void });
        assert!(fits(word));
    }
    assert!(F::ABSENT_BITS >= 30);
    for number in numbers(F::ABSENT_BITS) {
        let word = F::encode(Entry::Absent(number));
        assert_eq!(F::decode(word), Entry::Absent(number));
        assert!(fits(word));
    }
    for frame in numbers(F::FRAME_BITS) {
        assert_eq!(F::decode_table(F::encode_table(frame)), Some(frame));
    }
    assert!(F::END <= 4096 << (F::LEVELS * F::INDEX_BITS));
}

#[test]
fn every_entry_reads_back_as_it_was_written() {
    round_trips::<X86_64>(Flags::NONE);
    round_trips::<Aarch64>(Flags::NONE);
    round_trips::<Aarch64<4, 0>>(Flags::NONE);
    round_trips::<Sv32>(Flags::UNCACHED);
    round_trips::<Sv39>(Flags::UNCACHED);
    round_trips::<Sv48>(Flags::UNCACHED);
}

#[test]
fn x86_64_agrees_with_the_x86_64_crate() {
    let theirs = |frame: usize, flags: Intel| {
        let mut entry = PageTableEntry::new();
        entry.set_addr(PhysAddr::new((frame as u64) << 12), flags);
        (entry.addr().as_u64() | entry.flags().bits()) as usize
    };
    for (frame, flags) in readable(40) {
        let mut expected = Intel::PRESENT;
        expected.set(Intel::WRITABLE, flags.contains(Flags::WRITE));
        expected.set(Intel::NO_EXECUTE, !flags.contains(Flags::EXECUTE));
        expected.set(Intel::USER_ACCESSIBLE, flags.contains(Flags::USER));
        expected.set(Intel::NO_CACHE | Intel::WRITE_THROUGH, flags.contains(Flags::UNCACHED));
        expected.set(Intel::ACCESSED, flags.contains(Flags::ACCESSED));
        expected.set(Intel::DIRTY, flags.contains(Flags::DIRTY));
        expected.set(Intel::BIT_9, flags.contains(Flags::SOFTWARE_0));
        expected.set(Intel::BIT_10, flags.contains(Flags::SOFTWARE_1));
        assert_eq!(
            X86_64::encode(Entry::Page { frame, flags }),
            theirs(frame, expected),
            "{flags:?}"
        );
    }
    let table = Intel::PRESENT | Intel::WRITABLE | Intel::USER_ACCESSIBLE | Intel::ACCESSED;
    assert_eq!(X86_64::encode_table(0x12345), theirs(0x12345, table));
    assert_eq!(X86_64::decode_table(theirs(0x200, table | Intel::HUGE_PAGE)), None);
    assert!(unusable::<X86_64>()
        .all(|word| !Intel::from_bits_retain(word as u64).contains(Intel::PRESENT)));
}

#[test]
fn an_x86_64_entry_that_is_not_present_points_above_memory() {
    for entry in
        [Entry::Absent(u32::MAX as usize), Entry::Page { frame: 0x1234, flags: Flags::USER }]
    {
        assert_eq!(X86_64::encode(entry) >> 44 & 0xff, 0xff);
    }
}

#[test]
fn aarch64_agrees_with_the_aarch64_paging_crate() {
    for (frame, flags) in readable(36) {
        let has = |flag| flags.contains(flag);
        let mut expected = Arm::VALID | Arm::TABLE_OR_PAGE | Arm::INNER_SHAREABLE | Arm::NON_GLOBAL;
        expected |=
            if has(Flags::UNCACHED) { Arm::ATTRIBUTE_INDEX_2 } else { Arm::ATTRIBUTE_INDEX_5 };
        expected.set(Arm::USER, has(Flags::USER));
        expected.set(Arm::UXN, !(has(Flags::EXECUTE) && has(Flags::USER)));
        expected.set(Arm::PXN, !has(Flags::EXECUTE) || has(Flags::USER));
        expected.set(Arm::DBM, has(Flags::WRITE));
        expected.set(Arm::READ_ONLY, !has(Flags::WRITE | Flags::DIRTY));
        expected.set(Arm::ACCESSED, has(Flags::ACCESSED));
        expected.set(Arm::SWFLAG_0, has(Flags::DIRTY));
        expected.set(Arm::SWFLAG_1, has(Flags::SOFTWARE_0));
        expected.set(Arm::SWFLAG_2, has(Flags::SOFTWARE_1));
        assert_eq!(
            <Aarch64<5, 2>>::encode(Entry::Page { frame, flags }),
            frame << 12 | expected.bits(),
            "{flags:?}"
        );
    }
    assert_eq!(
        <Aarch64>::encode_table(7),
        0x7000 | (Arm::VALID | Arm::TABLE_OR_PAGE | Arm::ACCESSED).bits()
    );
    assert_eq!(<Aarch64>::decode_table(0x20_0000 | Arm::VALID.bits()), None);
    assert!(unusable::<Aarch64>().all(|word| !Arm::from_bits_retain(word).contains(Arm::VALID)));
}

#[test]
fn an_aarch64_page_is_dirty_once_hardware_makes_it_writable() {
    let flags = Flags::READ | Flags::WRITE | Flags::USER;
    let written = <Aarch64>::encode(Entry::Page { frame: 9, flags }) & !Arm::READ_ONLY.bits();
    assert_eq!(<Aarch64>::decode(written), Entry::Page { frame: 9, flags: flags | Flags::DIRTY });
}

#[test]
fn riscv_entries_that_allow_nothing_are_invalid() {
    assert!(unusable::<Sv32>()
        .chain(unusable::<Sv39>())
        .chain(unusable::<Sv48>())
        .all(|word| word & 1 == 0));
}

#[test]
fn flags_print_as_a_set_of_names() {
    assert_eq!(
        format!("{:?}", (Flags::READ | Flags::DIRTY | Flags::USER) & (Flags::READ | Flags::DIRTY)),
        "{READ, DIRTY}"
    );
}

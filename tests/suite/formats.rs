// SPDX-License-Identifier: MIT OR Apache-2.0

//! riscv's page-table formats against `page_table_entry`, whose riscv module builds only there.

use page_table_entry::riscv::{PTEFlags, Rv64PTE};
use page_table_entry::{GenericPTE, MappingFlags};
use smp_mm::vm::format::{self, Entry, Flags, Format};

const BITS: [(Flags, PTEFlags); 5] = [
    (Flags::WRITE, PTEFlags::W),
    (Flags::EXECUTE, PTEFlags::X),
    (Flags::USER, PTEFlags::U),
    (Flags::ACCESSED, PTEFlags::A),
    (Flags::DIRTY, PTEFlags::D),
];

fn agrees<F: Format>() {
    // That crate takes an address, which must fit in a pointer.
    for frame in (0..F::FRAME_BITS.min(usize::BITS - 12)).map(|bit| 1_usize << bit) {
        let table = Rv64PTE::new_table((frame << 12).into()).bits();
        assert_eq!((F::encode_table(frame), F::decode_table(table)), (table, Some(frame)));
        let huge = Rv64PTE::new_page((frame << 12).into(), MappingFlags::EXECUTE, true).bits();
        assert_eq!(F::decode_table(huge), None);
        for set in 0..1 << BITS.len() {
            let chosen = BITS.iter().enumerate().filter(|(index, _)| set >> index & 1 != 0);
            let readable = (Flags::READ, table | PTEFlags::R.bits());
            let (flags, word) = chosen.fold(readable, |(flags, word), (_, (flag, bit))| {
                (flags | *flag, word | bit.bits())
            });
            assert_eq!(F::encode(Entry::Page { frame, flags }), word);
            // Software's bits are none that the crate knows.
            let marked = F::encode(Entry::Page {
                frame,
                flags: flags | Flags::SOFTWARE_0 | Flags::SOFTWARE_1,
            });
            assert_eq!(marked ^ word, 0x3ff & !PTEFlags::all().bits());
        }
    }
}

fn riscv_agrees_with_the_page_table_entry_crate() {
    agrees::<format::Sv32>();
    #[cfg(target_pointer_width = "64")]
    {
        agrees::<format::Sv39>();
        agrees::<format::Sv48>();
    }
}

board::tests![riscv_agrees_with_the_page_table_entry_crate];

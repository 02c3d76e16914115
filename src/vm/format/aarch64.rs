// SPDX-License-Identifier: MIT OR Apache-2.0

//! The Arm Architecture Reference Manual, "VMSAv8-64 descriptor formats", at stage 1.

use super::{to_bits, to_flags, when, Entry, Flags, Format};

/// aarch64 with 4 KiB pages and 48-bit addresses, for `TTBR0_EL1`. `NORMAL` and `DEVICE` are the
/// two indices into `MAIR_EL1` that it uses. `TCR_EL1.HA` and `HD` may be set or clear.
#[derive(Clone, Copy, Debug)]
pub enum Aarch64<const NORMAL: usize = 0, const DEVICE: usize = 1> {}

const VALID: usize = 1;
/// A table or a page, not a block. Ours in an invalid entry: it holds a number.
const KIND: usize = 1 << 1;
const EL0: usize = 1 << 6;
/// `AP[2]`. It is set until the page is dirty: hardware clears it if `DBM` is set, or else faults.
const READ_ONLY: usize = 1 << 7;
const INNER_SHAREABLE: usize = 3 << 8;
const NOT_GLOBAL: usize = 1 << 11;
const ADDRESS: usize = ((1 << 36) - 1) << 12;
const DBM: usize = 1 << 51;
const PXN: usize = 1 << 53;
const UXN: usize = 1 << 54;

const PLAIN: &[(Flags, usize)] = &[
    (Flags::READ, VALID | KIND),
    (Flags::WRITE, DBM),
    (Flags::USER, EL0),
    (Flags::ACCESSED, 1 << 10),
    // Bits 55 to 58 are software's. This one remembers a dirty page that is write-protected.
    (Flags::DIRTY, 1 << 55),
    (Flags::SOFTWARE_0, 1 << 56),
    (Flags::SOFTWARE_1, 1 << 57),
];

impl<const NORMAL: usize, const DEVICE: usize> Format for Aarch64<NORMAL, DEVICE> {
    const LEVELS: u32 = 4;
    const INDEX_BITS: u32 = 9;
    const FRAME_BITS: u32 = 36;
    const ABSENT_BITS: u32 = 62;
    const END: usize = 1 << 48;

    #[inline]
    fn encode_table(frame: usize) -> usize {
        // The access flag is ignored here, but by a CPU that would otherwise set it.
        frame << 12 | VALID | KIND | 1 << 10
    }

    #[inline]
    fn decode_table(word: usize) -> Option<usize> {
        (word & (VALID | KIND) == VALID | KIND).then_some((word & ADDRESS) >> 12)
    }

    #[inline(always)]
    fn encode(entry: Entry) -> usize {
        const {
            assert!(
                NORMAL < 8 && DEVICE < 8 && NORMAL != DEVICE,
                "Aarch64 misuse: bad indices into MAIR_EL1"
            )
        };
        match entry {
            Entry::Empty => 0,
            Entry::Absent(number) => number << 2 | KIND,
            Entry::Page { frame, flags } => {
                let flags = flags.effective();
                let memory = if flags.contains(Flags::UNCACHED) { DEVICE } else { NORMAL };
                let owner = if flags.contains(Flags::USER) { UXN } else { PXN };
                let never = (UXN | PXN) & !when(flags.contains(Flags::EXECUTE), owner);
                let read_only = when(!flags.contains(Flags::WRITE | Flags::DIRTY), READ_ONLY);
                frame << 12
                    | memory << 2
                    | INNER_SHAREABLE
                    | NOT_GLOBAL
                    | never
                    | read_only
                    | to_bits(PLAIN, flags)
            }
        }
    }

    #[inline(always)]
    fn decode(word: usize) -> Entry {
        if word == 0 {
            return Entry::Empty;
        }
        if word & (VALID | KIND) == KIND {
            return Entry::Absent(word >> 2);
        }
        let flags = to_flags(PLAIN, word)
            .with(Flags::EXECUTE, word & (UXN | PXN) != UXN | PXN)
            .with(Flags::UNCACHED, word >> 2 & 7 == DEVICE)
            | Flags::NONE.with(Flags::DIRTY, word & READ_ONLY == 0);
        Entry::Page { frame: (word & ADDRESS) >> 12, flags }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0

//! Intel's Software Developer's Manual, volume 3A, "4-level paging".

use super::{to_bits, to_flags, when, Entry, Flags, Format};

/// x86_64 with four levels. `EFER.NXE` must be set, and entries 0 and 3 of the PAT must be
/// write-back and uncacheable, as they are at reset.
///
/// An entry that is not present holds its number inverted, so that a CPU which speculates through
/// it (L1TF) finds no memory there.
#[derive(Clone, Copy, Debug)]
pub enum X86_64 {}

const PRESENT: usize = 1;
const WRITABLE: usize = 1 << 1;
const USER: usize = 1 << 2;
const WRITE_THROUGH: usize = 1 << 3;
const CACHE_DISABLE: usize = 1 << 4;
const ACCESSED: usize = 1 << 5;
const DIRTY: usize = 1 << 6;
const HUGE: usize = 1 << 7;
/// Ours, in an entry that is not present: it keeps a frame.
const HIDDEN: usize = 1 << 8;
const ADDRESS: usize = ((1 << X86_64::FRAME_BITS) - 1) << 12;
const NO_EXECUTE: usize = 1 << 63;

const PLAIN: &[(Flags, usize)] = &[
    (Flags::READ, PRESENT),
    (Flags::WRITE, WRITABLE),
    (Flags::USER, USER),
    (Flags::UNCACHED, CACHE_DISABLE),
    (Flags::ACCESSED, ACCESSED),
    (Flags::DIRTY, DIRTY),
    (Flags::SOFTWARE_0, 1 << 9),
    (Flags::SOFTWARE_1, 1 << 10),
];

#[inline(always)]
fn bits(flags: Flags) -> usize {
    to_bits(PLAIN, flags)
        | when(flags.contains(Flags::UNCACHED), WRITE_THROUGH)
        | when(!flags.contains(Flags::EXECUTE), NO_EXECUTE)
}

impl Format for X86_64 {
    const LEVELS: u32 = 4;
    const INDEX_BITS: u32 = 9;
    const FRAME_BITS: u32 = 40;
    const ABSENT_BITS: u32 = 32;
    // A system call at the end of the last page would return to an address that is not canonical.
    const END: usize = (1 << 47) - 4096;

    #[inline]
    fn encode_table(frame: usize) -> usize {
        frame << 12 | PRESENT | WRITABLE | USER | ACCESSED
    }

    #[inline]
    fn decode_table(word: usize) -> Option<usize> {
        (word & (PRESENT | HUGE) == PRESENT).then_some((word & ADDRESS) >> 12)
    }

    #[inline(always)]
    fn encode(entry: Entry) -> usize {
        match entry {
            Entry::Empty => 0,
            Entry::Absent(number) => (number << 12) ^ ADDRESS,
            Entry::Page { frame, flags } if flags.contains(Flags::READ) => {
                frame << 12 | bits(flags)
            }
            Entry::Page { frame, flags } => {
                ((frame << 12) ^ ADDRESS) | HIDDEN | bits(flags.effective())
            }
        }
    }

    #[inline(always)]
    fn decode(word: usize) -> Entry {
        let flags =
            to_flags(PLAIN, word) | Flags::NONE.with(Flags::EXECUTE, word & NO_EXECUTE == 0);
        if word & PRESENT != 0 {
            Entry::Page { frame: (word & ADDRESS) >> 12, flags }
        } else if word & HIDDEN != 0 {
            Entry::Page { frame: (!word & ADDRESS) >> 12, flags }
        } else if word == 0 {
            Entry::Empty
        } else {
            Entry::Absent((!word & ADDRESS) >> 12)
        }
    }
}

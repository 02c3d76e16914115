// SPDX-License-Identifier: MIT OR Apache-2.0

//! The RISC-V privileged specification, "Sv32", "Sv39" and "Sv48". They differ only in widths.

use super::{to_bits, to_flags, when, Entry, Flags, Format};

const VALID: usize = 1;
/// Ours in an invalid entry: it holds a number.
const READ: usize = 1 << 1;
const WRITE: usize = 1 << 2;
const EXECUTE: usize = 1 << 3;
/// Ours, in an invalid entry: it keeps a frame, which may be frame 0.
const HIDDEN: usize = 1 << 5;

const PLAIN: &[(Flags, usize)] = &[
    (Flags::READ, VALID | READ),
    (Flags::WRITE, WRITE),
    (Flags::EXECUTE, EXECUTE),
    (Flags::USER, 1 << 4),
    (Flags::ACCESSED, 1 << 6),
    (Flags::DIRTY, 1 << 7),
    (Flags::SOFTWARE_0, 1 << 8),
    (Flags::SOFTWARE_1, 1 << 9),
];

macro_rules! scheme {
    ($name:ident: $levels:literal levels of $index:literal bits, frames of $frame:literal, up to $end:expr) => {
        #[doc = concat!("riscv's ", stringify!($name), ", with or without hardware's accessed and dirty bits.")]
        ///
        /// It drops [`Flags::UNCACHED`]: the platform's attributes for a physical address decide.
        #[derive(Clone, Copy, Debug)]
        pub enum $name {}

        impl Format for $name {
            const LEVELS: u32 = $levels;
            const INDEX_BITS: u32 = $index;
            const FRAME_BITS: u32 = $frame;
            const ABSENT_BITS: u32 = (8 << (12 - $index)) - 2;
            const END: usize = $end;

            #[inline]
            fn encode_table(frame: usize) -> usize {
                frame << 10 | VALID
            }

            #[inline]
            fn decode_table(word: usize) -> Option<usize> {
                (word & (VALID | READ | WRITE | EXECUTE) == VALID).then_some(word >> 10 & ((1 << $frame) - 1))
            }

            #[inline(always)]
            fn encode(entry: Entry) -> usize {
                match entry {
                    Entry::Empty => 0,
                    Entry::Absent(number) => number << 2 | READ,
                    Entry::Page { frame, flags } => {
                        frame << 10 | to_bits(PLAIN, flags.effective()) | when(!flags.contains(Flags::READ), HIDDEN)
                    }
                }
            }

            #[inline(always)]
            fn decode(word: usize) -> Entry {
                match word & (VALID | READ) {
                    _ if word == 0 => Entry::Empty,
                    READ => Entry::Absent(word >> 2),
                    _ => Entry::Page { frame: word >> 10 & ((1 << $frame) - 1), flags: to_flags(PLAIN, word) },
                }
            }
        }
    };
}

scheme!(Sv32: 2 levels of 10 bits, frames of 22, up to 0xffff_f000);
#[cfg(target_pointer_width = "64")]
scheme!(Sv39: 3 levels of 9 bits, frames of 44, up to 1 << 38);
#[cfg(target_pointer_width = "64")]
scheme!(Sv48: 4 levels of 9 bits, frames of 44, up to 1 << 47);

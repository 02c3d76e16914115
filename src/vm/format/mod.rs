// SPDX-License-Identifier: MIT OR Apache-2.0

//! Page-table formats: what the bits of an entry mean to each MMU.
//!
//! A [`Format`] is pure arithmetic, so each also runs on a host of another architecture. Those with
//! 64-bit entries need 64-bit pointers. Pages and tables are 4 KiB.
//!
//! ```
//! use smp_mm::vm::format::{Entry, Flags, Format, Sv32};
//!
//! let entry = Entry::Page { frame: 0x80123, flags: Flags::READ | Flags::USER | Flags::ACCESSED };
//! assert_eq!(Sv32::encode(entry), 0x2004_8c53);
//! assert_eq!(Sv32::decode(0x2004_8c53), entry);
//! ```

#![forbid(unsafe_code)]

#[cfg(target_pointer_width = "64")]
mod aarch64;
mod flags;
mod riscv;
#[cfg(target_pointer_width = "64")]
mod x86_64;

pub use flags::Flags;
pub use riscv::Sv32;
#[cfg(target_pointer_width = "64")]
pub use {
    aarch64::Aarch64,
    riscv::{Sv39, Sv48},
    x86_64::X86_64,
};

/// What an entry of a leaf table says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "pte")]
pub enum Entry {
    /// Nothing. In every format and at every level this is the word 0, and nothing else is.
    Empty,
    /// A frame. Without [`Flags::READ`] every access faults, but the entry keeps the frame.
    Page {
        /// The physical address, divided by 4096.
        frame: usize,
        /// What may be done with it, and what has been.
        flags: Flags,
    },
    /// Every access faults. The number is software's, such as a swap slot.
    Absent(usize),
}

/// The layout of a tree of page tables.
///
/// An entry is `4096 >> INDEX_BITS` bytes, at most a `usize`, and is passed in the low bits of one.
/// The machine that names a format vouches for it.
///
/// [`decode`](Self::decode) undoes [`encode`](Self::encode), with two exceptions. Without
/// [`Flags::READ`], `WRITE` and `EXECUTE` are dropped. A format whose entries do not say how memory
/// is cached drops [`Flags::UNCACHED`].
pub trait Format: 'static {
    /// How many tables a translation passes through, 2 or more.
    const LEVELS: u32;
    /// How many bits of an address each table takes: 9 for 8-byte entries, 10 for 4-byte ones.
    const INDEX_BITS: u32;
    /// A frame's number has at most this many bits.
    const FRAME_BITS: u32;
    /// The number in an [`Entry::Absent`] has at most this many bits, 30 or more.
    const ABSENT_BITS: u32;
    /// The end of the addresses, from 0 up, that a program can be given.
    const END: usize;

    /// The entry, above the leaves, for the table in `frame`. It forbids nothing, and hardware never
    /// changes it.
    fn encode_table(frame: usize) -> usize;

    /// The frame of the table that an entry above the leaves names. `None` if the entry is invalid
    /// or maps a huge page.
    fn decode_table(word: usize) -> Option<usize>;

    /// The word for an entry of a leaf table.
    fn encode(entry: Entry) -> usize;

    /// Reads a word that [`encode`](Self::encode) made, and that hardware may since have marked as
    /// accessed or dirty.
    fn decode(word: usize) -> Entry;
}

/// `bits` if `condition` holds.
#[inline]
const fn when(condition: bool, bits: usize) -> usize {
    if condition {
        bits
    } else {
        0
    }
}

/// The bits that stand for `flags`, of those that have one each.
#[inline(always)]
fn to_bits(pairs: &[(Flags, usize)], flags: Flags) -> usize {
    pairs.iter().fold(0, |word, &(flag, bit)| word | when(flags.contains(flag), bit))
}

/// The flags that `word` has, of those that have one bit each.
#[inline(always)]
fn to_flags(pairs: &[(Flags, usize)], word: usize) -> Flags {
    pairs
        .iter()
        .fold(Flags::NONE, |flags, &(flag, bit)| flags | Flags::NONE.with(flag, word & bit != 0))
}

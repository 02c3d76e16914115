// SPDX-License-Identifier: MIT OR Apache-2.0

//! What an entry of a leaf table means, in any format.

use super::Entries;
use crate::vm::format::{Entry, Flags, Format};
use crate::vm::frame::Frame;
use crate::vm::Machine;

/// The entry owns no reference: it maps the zero page, or a frame of the kernel's choosing.
pub(in crate::vm) const BORROWED: Flags = Flags::SOFTWARE_0;
/// The entry keeps its page in memory.
pub(in crate::vm) const MLOCKED: Flags = Flags::SOFTWARE_1;
pub(in crate::vm) const WRITABLE: Flags = Flags::WRITE.with(Flags::DIRTY, true);
pub(in crate::vm) const RIGHTS: Flags = WRITABLE.with(Flags::READ, true).with(Flags::EXECUTE, true);

/// What an entry holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::vm) enum Pte {
    Empty,
    /// A frame, and unless it is [`BORROWED`] a reference to its page.
    Page(usize, Flags),
    /// A use of a swap slot.
    Swapped(usize),
    /// An [`MLOCKED`] page of a file is being migrated. It is as good as empty.
    Migrating,
}

impl Pte {
    #[inline(always)]
    pub(super) fn decode<M: Machine>(word: usize) -> Self {
        match M::Format::decode(word) {
            Entry::Empty => Self::Empty,
            Entry::Page { frame, flags } => Self::Page(frame, flags),
            Entry::Absent(number) => number.checked_sub(1).map_or(Self::Migrating, Self::Swapped),
        }
    }

    #[inline(always)]
    fn encode<M: Machine>(self) -> usize {
        M::Format::encode(match self {
            Self::Empty => Entry::Empty,
            Self::Page(frame, flags) => Entry::Page { frame, flags },
            Self::Swapped(slot) => Entry::Absent(slot + 1),
            Self::Migrating => Entry::Absent(0),
        })
    }

    /// A look without the lock, which is only a hint: an entry is empty while it changes frames.
    #[inline(always)]
    pub(in crate::vm) fn peek<M: Machine>(table: Frame<M>, address: usize) -> Self {
        table.entries().get(address)
    }
}

impl<M: Machine> Entries<M> {
    #[inline(always)]
    pub(super) fn get(self, address: usize) -> Pte {
        Pte::decode::<M>(self.load(address, 0))
    }

    #[inline(always)]
    pub(super) fn set(self, address: usize, entry: Pte) {
        self.store(address, 0, entry.encode::<M>());
    }
}

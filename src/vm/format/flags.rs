// SPDX-License-Identifier: MIT OR Apache-2.0

//! The flags of an entry, in no format's terms.

use core::fmt;
use core::ops::{BitAnd, BitOr, Sub};

/// A set of facts about an [`Entry::Page`](super::Entry::Page). `|`, `&` and `-` are those of sets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(usize);

// Most bits are where x86_64 has them, so that one mask converts them.
impl Flags {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Loads are allowed. Without it nothing is.
    pub const READ: Self = Self(1);
    /// Stores are allowed.
    pub const WRITE: Self = Self(1 << 1);
    /// Instruction fetches are allowed, in the mode that owns the page.
    pub const EXECUTE: Self = Self(1 << 11);
    /// The page is user mode's, and not the kernel's alone.
    pub const USER: Self = Self(1 << 2);
    /// Accesses bypass the caches, as a device needs.
    pub const UNCACHED: Self = Self(1 << 4);
    /// The page has been used. While it is clear, an access either sets it or faults.
    pub const ACCESSED: Self = Self(1 << 5);
    /// The page has been written. While it is clear, an allowed store either sets it or faults.
    pub const DIRTY: Self = Self(1 << 6);
    /// A bit that hardware ignores.
    pub const SOFTWARE_0: Self = Self(1 << 9);
    /// Another bit that hardware ignores.
    pub const SOFTWARE_1: Self = Self(1 << 10);

    const NAMES: [(Self, &'static str); 9] = [
        (Self::READ, "READ"),
        (Self::WRITE, "WRITE"),
        (Self::EXECUTE, "EXECUTE"),
        (Self::USER, "USER"),
        (Self::UNCACHED, "UNCACHED"),
        (Self::ACCESSED, "ACCESSED"),
        (Self::DIRTY, "DIRTY"),
        (Self::SOFTWARE_0, "SOFTWARE_0"),
        (Self::SOFTWARE_1, "SOFTWARE_1"),
    ];

    /// Whether it has all of `other`.
    #[inline]
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// With all of `other` if `on`, and otherwise with none of it.
    #[inline]
    #[must_use]
    pub const fn with(self, other: Self, on: bool) -> Self {
        Self(if on { self.0 | other.0 } else { self.0 & !other.0 })
    }

    /// Without the rights that mean nothing unless the page can be read.
    #[inline]
    pub(super) fn effective(self) -> Self {
        if self.contains(Self::READ) {
            self
        } else {
            self - Self::WRITE - Self::EXECUTE
        }
    }
}

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        self.with(other, true)
    }
}

impl BitAnd for Flags {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Flags {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.with(other, false)
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut set = f.debug_set();
        for (_, name) in Self::NAMES.iter().filter(|&&(flag, _)| self.contains(flag)) {
            set.entry(&format_args!("{name}"));
        }
        set.finish()
    }
}

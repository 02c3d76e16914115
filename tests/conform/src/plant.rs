// SPDX-License-Identifier: MIT OR Apache-2.0

//! Faults planted in our side, which the comparison must catch.

use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plant {
    DroppedFlush,
    LostSwapWrite,
    /// `DONTNEED` keeps the contents.
    KeptPage,
    /// A mapping that must not replace another does.
    Replaces,
    /// `msync` fails with the wrong number.
    WrongErrno,
}

const NAMES: [(&str, Plant); 5] = [
    ("dropped-flush", Plant::DroppedFlush),
    ("lost-swap-write", Plant::LostSwapWrite),
    ("kept-page", Plant::KeptPage),
    ("replaces", Plant::Replaces),
    ("wrong-errno", Plant::WrongErrno),
];

impl FromStr for Plant {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(known, _)| *known == name).map(|&(_, plant)| plant);
        found.ok_or_else(|| format!("expected one of {}", NAMES.map(|(name, _)| name).join(", ")))
    }
}

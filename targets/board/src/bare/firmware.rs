// SPDX-License-Identifier: MIT OR Apache-2.0

//! QEMU's firmware configuration device, through which x86_64 and aarch64 get a program.

use super::arch::user::{read_firmware, select_firmware};
use alloc::vec::Vec;
use core::array;

fn read<const N: usize>() -> [u8; N] {
    array::from_fn(|_| read_firmware())
}

/// The file that the runner's `--program` names.
pub fn program() -> Option<Vec<u8>> {
    const DIRECTORY: u16 = 0x19;
    const NAME: &[u8] = b"opt/smp-mm/program\0";
    select_firmware(DIRECTORY);
    let (len, selector, _) = (0..u32::from_be_bytes(read()))
        .map(|_| (u32::from_be_bytes(read()), u16::from_be_bytes(read()), read::<58>()))
        .find(|(_, _, rest)| rest[2..].starts_with(NAME))?;
    select_firmware(selector);
    Some((0..len).map(|_| read_firmware()).collect())
}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{address_space::WriteGuard, Host};

fn misuse<'a>(vmas: WriteGuard<'a, &'static u8, Host>) -> WriteGuard<'a, &'a u8, Host> {
    vmas
}

fn main() {}

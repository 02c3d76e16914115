// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::Link;
use smp_mm::list_adapter;

#[repr(C, packed)]
struct Packed<T> {
    tag: u8,
    link: T,
}

list_adapter!(ByLink = Packed<Link> { link });

fn main() {}

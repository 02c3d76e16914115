// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::Link;
use smp_mm::list_adapter;

#[repr(C, packed)]
struct Packed {
    tag: u8,
    link: Link,
}

list_adapter!(ByLink = Packed { link });

fn main() {}

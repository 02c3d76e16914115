// SPDX-License-Identifier: MIT OR Apache-2.0

#![deny(unused_must_use)]

fn main() {
    smp_mm::PageRef::new(1).put();
}

// SPDX-License-Identifier: MIT OR Apache-2.0

struct Mine;

impl smp_mm::arch::Word for Mine {
    type Value = u32;
}

fn main() {}

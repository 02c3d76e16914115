// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::lru::Lru;
use smp_mm::page::{FrameTable, Kernel};

fn add<K: Kernel>(table: FrameTable<K>, lru: Lru<K>) {
    lru.add(&table.claim(0, 0).unwrap()).unwrap();
}

fn main() {}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::page::{Kernel, LockedPage};

fn evict<K: Kernel>(page: &mut LockedPage<K>) -> &K::PageData {
    let data = page.data();
    let _ = page.evict();
    data
}

fn main() {}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::page::{Kernel, PageHandle};

fn keep_across_a_change<K: Kernel>(mut page: PageHandle<K>, read: fn(&K::PageData)) {
    let data = page.data();
    page.with_data_mut(|_| ());
    read(data);
}

fn keep_after_the_freeze<K: Kernel>(page: &mut PageHandle<K>) -> Option<&mut K::PageData> {
    page.with_data_mut(|data| data)
}

fn main() {}

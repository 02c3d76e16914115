// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{page::Kernel, page_cache::PageCache};

fn scan<K: Kernel>(cache: PageCache<K>) -> usize {
    let pages = cache.range(0..8);
    drop(cache);
    pages.count()
}

fn main() {}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{page::Kernel, page_cache::PageCache, sync::Rcu};

fn open<K: Kernel>(rcu: &Rcu<K::Platform>) -> PageCache<K> {
    PageCache::new(rcu, 0)
}

fn main() {}

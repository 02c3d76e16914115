// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::{Adapter, Batch};
use smp_mm::page::{FrameTable, Kernel, PageHandle};

// One is a subtype of the other, yet each can have its own offset or page data.
type Sub = for<'a> fn(&'a ());
type Super = fn(&'static ());
struct Of<T>(T);

fn batch(batch: Batch<'static, Of<Sub>>) -> Batch<'static, Of<Super>> {
    batch
}

fn handle(page: PageHandle<Of<Sub>>) -> PageHandle<Of<Super>> {
    page
}

fn table(table: FrameTable<Of<Sub>>) -> FrameTable<Of<Super>> {
    table
}

impl<T> Adapter for Of<T> {
    type Item = smp_mm::intrusive::Link;
    const OFFSET: usize = 0;
    fn link(item: &Self::Item) -> &Self::Item {
        item
    }
}

impl<T: Sync + 'static> Kernel for Of<T> {
    type Platform = smp_mm::Host;
    type PageData = ();
    fn release(&self, _: smp_mm::page::Frames) {}
}

fn main() {}

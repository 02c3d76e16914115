// SPDX-License-Identifier: MIT OR Apache-2.0

//! Items that record their drops, and the lists of them.

use std::sync::{Arc, Mutex};

use smp_mm::intrusive::owned::{OwnedAdapter, OwnedBatch, OwnedList};
use smp_mm::intrusive::Link;
use smp_mm::list_adapter;

use crate::support::assert_unmasked;

pub const BOMB: &str = "the item's drop fails";

/// The ids of the items that have been dropped, in order.
#[derive(Clone, Debug, Default)]
pub struct Drops(Arc<Mutex<Vec<usize>>>);

impl Drops {
    pub fn item(&self, id: usize) -> Item {
        Item { id, link: Link::new(), other: Link::new(), panics: false, drops: self.clone() }
    }

    /// An item whose drop panics, once it is recorded.
    pub fn bomb(&self, id: usize) -> Item {
        let mut item = self.item(id);
        item.panics = true;
        item
    }

    pub fn arcs<const N: usize>(&self) -> [Arc<Item>; N] {
        std::array::from_fn(|id| Arc::new(self.item(id)))
    }

    /// Those since the last call.
    pub fn take(&self) -> Vec<usize> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// It refuses to be dropped with interrupts masked.
#[derive(Debug)]
pub struct Item {
    pub id: usize,
    pub link: Link,
    pub other: Link,
    panics: bool,
    drops: Drops,
}

impl Drop for Item {
    fn drop(&mut self) {
        assert_unmasked("drop");
        assert!(!self.link.is_linked() && !self.other.is_linked(), "a linked item is dropped");
        self.drops.0.lock().unwrap().push(self.id);
        assert!(!self.panics, "{BOMB}");
    }
}

list_adapter!(pub Arcs = Arc<Item>: Item { link });
list_adapter!(pub OtherArcs = Arc<Item>: Item { other });
list_adapter!(pub Boxes = Box<Item>: Item { link });

pub type Owned<A> = OwnedList<A, crate::support::Checked>;

pub fn ids(items: impl IntoIterator<Item: std::ops::Deref<Target = Item>>) -> Vec<usize> {
    items.into_iter().map(|item| item.id).collect()
}

pub fn batch_of<A: OwnedAdapter>(items: impl IntoIterator<Item = A::Pointer>) -> OwnedBatch<A> {
    let mut batch = OwnedBatch::new();
    items.into_iter().for_each(|item| batch.push_back(item).unwrap());
    batch
}

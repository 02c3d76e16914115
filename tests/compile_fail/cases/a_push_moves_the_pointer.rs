// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::Pin;

use smp_mm::intrusive::{owned::OwnedList, Link};
use smp_mm::{list_adapter, Host};

list_adapter!(Boxes = Box<(Link,)>: (Link,) { 0 });

fn push(list: Pin<&OwnedList<Boxes, Host>>, item: Box<(Link,)>) {
    list.push_front(item).unwrap();
    item.0.is_linked();
}

fn main() {}

// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::Pin;

use smp_mm::intrusive::{owned::OwnedList, Link};
use smp_mm::{list_adapter, Host};

list_adapter!(Boxes = Box<(Link,)>: (Link,) { 0 });

fn remove(list: Pin<&OwnedList<Boxes, Host>>, item: &(Link,)) {
    let _ = list.remove(item);
    let _ = list.remove_many([item]);
    let _ = list.lock().remove(item);
    let _ = list.lock().cursor_at(item);
}

fn main() {}

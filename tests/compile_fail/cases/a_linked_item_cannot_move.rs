// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::pin;

use smp_mm::intrusive::{Link, List};
use smp_mm::{list_adapter, Host};

list_adapter!(Plain = (Link,) { 0 });

fn main() {
    let item = (Link::new(),);
    let list = pin!(List::<Plain, Host>::new());
    list.as_ref().push_front(&item).unwrap();
    let _moved = item;
}

// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::pin;

use smp_mm::intrusive::{Link, List};
use smp_mm::{list_adapter, Host};

list_adapter!(Plain = (Link,) { 0 });

fn main() {
    let list = pin!(List::<Plain, Host>::new());
    let mut guard = list.as_ref().lock();
    let cursor = guard.cursor();
    guard.pop_front();
    cursor.current();
}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::{Link, List};
use smp_mm::{list_adapter, Host};

list_adapter!(Plain = (Link,) { 0 });

fn main() {
    let list = List::<Plain, Host>::new();
    let _guard = List::lock(&list);
}

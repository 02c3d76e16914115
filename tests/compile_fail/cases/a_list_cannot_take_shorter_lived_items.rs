// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::{Link, List};
use smp_mm::{list_adapter, Host};

list_adapter!(Plain = (Link,) { 0 });

fn shorten<'a>(list: &'a List<'static, Plain, Host>) -> &'a List<'a, Plain, Host> {
    list
}

fn main() {}

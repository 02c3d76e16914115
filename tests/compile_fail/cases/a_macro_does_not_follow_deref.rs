// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::Link;
use smp_mm::{container_of, list_adapter};

struct Inner {
    link: Link,
}

list_adapter!(Boxed = Box<Inner> { link });

fn outer_of(link: *const Link) -> *const (Box<Inner>,) {
    container_of!(link, (Box<Inner>,), 0.link)
}

fn main() {}

// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::intrusive::Link;
use smp_mm::{container_of, list_adapter};

union Overlaid {
    link: std::mem::ManuallyDrop<Link>,
    words: [usize; 3],
}

list_adapter!(ByLink = Overlaid { link });

fn holder_of(link: *const *const Link) -> *const (Link,) {
    container_of!(*link, (Link,), 0)
}

fn main() {}

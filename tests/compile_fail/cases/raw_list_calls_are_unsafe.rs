// SPDX-License-Identifier: MIT OR Apache-2.0

use smp_mm::{list, ListHead};

fn main() {
    let node = ListHead::new();
    list::list_del(&node);
    list::smp_list_del(&node);
}

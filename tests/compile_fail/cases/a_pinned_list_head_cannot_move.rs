// SPDX-License-Identifier: MIT OR Apache-2.0

use std::pin::{pin, Pin};

use smp_mm::ListHead;

fn main() {
    let head: Pin<&mut ListHead> = pin!(ListHead::new());
    let _moved = std::mem::take(&mut *head);
}

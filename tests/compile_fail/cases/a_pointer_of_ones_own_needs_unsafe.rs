// SPDX-License-Identifier: MIT OR Apache-2.0

use std::ops::Deref;

use smp_mm::intrusive::owned::{Pointer, Unique};

struct Inline(u8);

impl Deref for Inline {
    type Target = u8;

    fn deref(&self) -> &u8 {
        &self.0
    }
}

impl Pointer for Inline {
    type Ownership = Unique;

    fn into_raw(this: Self) -> *const u8 {
        &this.0
    }

    unsafe fn from_raw(_: *const u8) -> Self {
        Self(0)
    }
}

fn main() {}

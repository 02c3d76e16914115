// SPDX-License-Identifier: MIT OR Apache-2.0

fn main() {
    let page = smp_mm::PageRef::new(1);
    let frozen = page.freeze(1).unwrap();
    frozen.free();
    frozen.unfreeze(1);
}

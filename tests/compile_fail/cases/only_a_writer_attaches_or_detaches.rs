// SPDX-License-Identifier: MIT OR Apache-2.0

fn main() {
    let lock = smp_mm::VmRefcnt::new();
    lock.mark_attached();
    lock.try_read().unwrap().mark_detached();
}

// SPDX-License-Identifier: MIT OR Apache-2.0

fn main() {
    let lock = smp_mm::VmRefcnt::new();
    let _reader = lock.try_read();
    drop(lock);
}

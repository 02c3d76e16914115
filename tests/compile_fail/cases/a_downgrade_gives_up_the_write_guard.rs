// SPDX-License-Identifier: MIT OR Apache-2.0

fn main() {
    let lock = smp_mm::VmRefcnt::new();
    let mut writer = lock.write();
    let _reader = writer.downgrade();
    writer.mark_detached();
}

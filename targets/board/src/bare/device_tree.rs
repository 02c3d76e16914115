// SPDX-License-Identifier: MIT OR Apache-2.0

//! Reading the machine's description from a device tree.

use super::BootInfo;
use fdt::Fdt;

/// The most memory that the boot page tables map.
const MAPPED_MEMORY: usize = 1 << 30;

/// Describes the machine.
///
/// # Safety
///
/// `address` must be that of the loader's device tree, which nothing may change afterwards.
pub unsafe fn boot_info(address: usize) -> BootInfo {
    // SAFETY: the caller passes a device tree that lasts for ever.
    let tree = unsafe { Fdt::from_ptr(core::ptr::with_exposed_provenance(address)) };
    let tree = tree.expect("the loader's device tree is damaged");
    let memory = tree.memory().regions().next().expect("the device tree lists no memory");
    let start = memory.starting_address.addr();
    let end = start + memory.size.unwrap_or(0).min(MAPPED_MEMORY);
    // The tree lies either at the very start of memory, below the image, or near its end.
    let memory_end = if address > start { end.min(address) } else { end };
    #[cfg(target_arch = "riscv64")]
    // SAFETY: the heap has yet to get that memory.
    let memory_end = unsafe { super::arch::initrd::set_aside(&tree, memory_end) };
    BootInfo {
        cpus: tree.cpus().count(),
        memory_end,
        args: tree.chosen().bootargs().unwrap_or_default(),
    }
}

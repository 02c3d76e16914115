// SPDX-License-Identifier: MIT OR Apache-2.0

//! Tests that run alike on host threads and on bare-metal CPUs.
//!
//! To add a group, write a module that ends with `board::tests!` and name it below.

#![cfg_attr(target_os = "none", no_std, no_main)]

extern crate alloc;

mod interrupted;
mod kernel;
mod support;

board::suite! {
    adaptive,
    address_space,
    arch,
    compound,
    #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
    formats,
    intrusive,
    list,
    locks,
    lru,
    machine,
    mmu,
    owned_list,
    page_cache,
    page_ref,
    #[cfg(target_os = "none")]
    paging,
    rcu,
    vm_refcnt,
}

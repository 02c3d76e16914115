// SPDX-License-Identifier: MIT OR Apache-2.0

//! Models of the library's own code under loom, each module named after the source it covers.
//!
//! Run them with `cargo xtask test loom`.

#![cfg(smp_mm_loom)]

mod kernel;
mod support;

mod address_space;
mod arch;
mod intrusive;
mod list;
mod lru;
mod owned_list;
mod page;
mod page_cache;
mod page_ref;
mod rcu;
mod two_mode;
mod vm;
mod vm_refcnt;
mod wait;

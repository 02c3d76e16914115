// SPDX-License-Identifier: MIT OR Apache-2.0

//! What `arch` and the primitives do, case by case, on the host.

mod support;

mod arch;
mod list;
mod page_ref;
mod signatures;
mod vm_lock;
mod vm_refcnt;

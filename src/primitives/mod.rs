// SPDX-License-Identifier: MIT OR Apache-2.0

//! The parts that need no heap, no hooks and no other crate.
//!
//! They name `arch` and each other by relative paths only, so the two folders also work as a
//! module of another crate.

use super::arch;

mod container_of;
pub mod list;
pub(crate) mod page_ref;
pub(crate) mod vm_refcnt;
pub(crate) mod wait;

#[doc(inline)]
pub use container_of::{container_of, list_entry_is_head};
pub use list::ListHead;
pub use page_ref::{Frozen, GetError, PageRef};
pub use vm_refcnt::{
    Aborted, ReadError, ReadGuard, VmRefcnt, WriteGuard, VMA_LOCK_OFFSET, VMA_REF_LIMIT,
};
pub use wait::{Spin, Wait, WaitWord};

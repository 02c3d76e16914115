// SPDX-License-Identifier: MIT OR Apache-2.0

//! The parts that need no heap, no hooks and no other crate.
//!
//! They name `arch` and each other by relative paths only, so the two folders also work as a
//! module of another crate.

use super::arch;

pub mod list;
pub(crate) mod page_ref;
pub(crate) mod vm_refcnt;
pub(crate) mod wait;

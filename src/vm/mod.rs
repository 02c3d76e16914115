// SPDX-License-Identifier: MIT OR Apache-2.0

//! Virtual memory as Linux programs expect it.

pub mod format;

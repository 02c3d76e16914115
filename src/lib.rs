// SPDX-License-Identifier: MIT OR Apache-2.0

//! The concurrent core of a kernel's memory manager.

#![no_std]

// SPDX-License-Identifier: MIT OR Apache-2.0

//! A kernel's memory manager, in layers. [`vm`] is all of it: page tables, `mmap`, `fork`, files and
//! swap. The kernel keeps its frame allocator, its scheduler and its drivers.
//!
//! Each layer uses only those below it, and is useful without those above.
//!
//! | layer | holds | needs |
//! |---|---|---|
//! | [`vm`] | page tables, mappings, copy-on-write, files, swap | a [`Machine`](vm::Machine) |
//! | [`Lru::reclaim`](lru::Lru::reclaim) | which page goes next, and the steps that free it | hooks |
//! | [`page_cache`], [`address_space`] | lockless lookups, per-VMA locking | an allocator |
//! | [`page`] with [`lru`] | page descriptors and handles, the LRU | a table of descriptors |
//! | [`sync`], [`intrusive`] | locks, RCU and safe lists | a [`Platform`] |
//! | [`list`], [`PageRef`], [`VmRefcnt`] | the three primitives | nothing |
//! | [`arch`] | barriers, compare-and-swap, prefetch, interrupt masking | nothing |
//!
//! What a user program can cause, such as a bad range, no memory or a lost race, is an error that
//! changes nothing. Only a broken contract panics, with a message that names it.
//!
//! The feature `alloc` lets an [owning list](intrusive::owned) hold `Arc`s and `Box`es. The feature
//! `std` adds that and `Host`: a [`Platform`] for the threads of an operating system. The feature
//! `riscv-m-mode` makes `BareMetal` mask interrupts in riscv machine mode. On a target without
//! compare-and-swap, enable a back end of `portable-atomic`.

#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

pub mod address_space;
#[path = "../arch/mod.rs"]
pub mod arch;
pub mod intrusive;
#[cfg(not(smp_mm_loom))]
mod layout;
pub mod lru;
pub mod page;
pub mod page_cache;
mod platform;
mod primitives;
mod reclaim;
pub mod sync;
#[cfg(smp_mm_trace)]
mod trace;
pub mod vm;

pub use platform::*;
pub use primitives::*;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
